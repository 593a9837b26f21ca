"""Reads a public output folder. All of this is post-processing, and none of it needs Beam."""
