"""One self-contained HTML page about a replay, or about a stretch of the store."""

from soundpost.reporting.page import report

__all__ = ["report"]
