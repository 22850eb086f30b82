"""Problems in Domain-Driven form."""

__all__ = []
