"""What is asked: what X is, what to optimise under which constraints, and the same in a standard form."""

from varlp.problem.scope import Scope
from varlp.problem.statement import Problem

__all__ = ["Problem", "Scope"]
