"""Steady state: X is the reward of one step, weighted by long-run frequencies."""
