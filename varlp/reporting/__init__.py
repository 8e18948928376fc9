"""A solution as one self-contained page."""

from varlp.reporting.page import report

__all__ = ["report"]
