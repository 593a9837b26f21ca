"""Beam transforms for private running statistics."""
