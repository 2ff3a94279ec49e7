"""How the one-call tasks find a proposal."""

from .search import Schedule, Search

__all__ = ["Schedule", "Search"]
