"""The ways to solve one inner problem. Each is a registered `Backend` that declares what it can do."""

from varlp.backends import catalogue  # noqa: F401  (it registers them)
from varlp.backends.base import SEARCHES, Backend, Method, Task, backend_names

__all__ = ["SEARCHES", "Backend", "Method", "Task", "backend_names"]
