"""Turning any problem into one about a single X, the reward of a derived model, and its policy back.

base              what a reduction is
standard_form     the list of them that a problem needs
goal              goal states become absorbing
reward            the quantity whose tail matters most becomes the reward
second_quantity   another quantity's distribution becomes means: in steady state as it is, and
second_total      for a total by putting it into the state
"""

from varlp.reductions.standard_form import StandardForm

__all__ = ["StandardForm"]
