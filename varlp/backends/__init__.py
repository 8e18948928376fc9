"""The ways to solve one inner problem.

base, answer     the contract: a `Backend` turns a `Task` into an `Answer`
catalogue        the backends, by name
method           the user's choice of backend, search and precision
the others       what backends are made of
"""

from varlp.backends.base import Backend, Task
from varlp.backends.catalogue import backend_for, backend_names
from varlp.backends.method import SEARCHES, Method

__all__ = ["SEARCHES", "Backend", "Method", "Task", "backend_for", "backend_names"]
