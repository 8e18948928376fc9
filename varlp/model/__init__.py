"""The MDP, its reward levels and its graph structure."""

from varlp.model.mdp import MDP
from varlp.model.parts import Label

__all__ = ["MDP", "Label"]
