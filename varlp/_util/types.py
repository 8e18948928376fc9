"""Names for the values that cannot be typed: those of users, and of libraries without annotations."""

from __future__ import annotations

from typing import Any

UserInput = Any  # whatever a user passed, before it is checked; labels too, once they go back to the user
Frame = Any  # a pandas DataFrame
Matrix = Any  # a SciPy sparse array, or a dense one where the code says so
Axes = Any  # matplotlib's
Json = Any  # a part of a parsed JSON document
Foreign = Any  # another object of an untyped library
