"""Over a horizon or with a discount: X is a total, and the state is augmented by the reward accumulated so far.

A *cell* is one value of that accumulated reward. Stages 0 to T - 1 are the model's; stage T pays the terminal reward,
and X is the accumulated reward at stage T + 1.
"""
