"""Decodes files and messages of every format into columns. It may import `values`."""
