"""Groundwork that knows nothing of MDPs or LPs."""
