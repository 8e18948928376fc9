"""Evaluating a policy on a total, by pushing probability forward over (state, accumulated reward)."""
