"""One self-contained HTML page about a surrogate."""

from .page import report

__all__ = ["report"]
