"""Models that were trained on a user's data alone, and have no equation."""

from .model import DataModel

__all__ = ["DataModel"]
