"""What is asked: what X is, and what to optimise under which constraints."""

from varlp.problem.scope import Kind, Scope
from varlp.problem.statement import Problem

__all__ = ["Kind", "Problem", "Scope"]
