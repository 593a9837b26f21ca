"""The earlier home of `core.prose`."""

from fastgame_beam.core.prose import counted, paragraphs, rounded, visible

__all__ = ["counted", "paragraphs", "rounded", "visible"]
