"""Silencing one library's warning for a while.

`warnings.catch_warnings` puts back a copy of all filters, which in threads can leave another's in place for good. Here
each user adds and removes one narrow filter of its own.
"""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator


@contextlib.contextmanager
def ignoring(category: type[Warning], message: str = "", module: str = "") -> Iterator[None]:
    """`message` and `module` are patterns for the beginnings of the warning's text and of its module's name."""
    entry, filters = ("ignore", re.compile(message), category, re.compile(module), 0), warnings.filters
    assert isinstance(filters, list)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(entry)
