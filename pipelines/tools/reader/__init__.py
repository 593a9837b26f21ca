"""Reads a public output folder. It may import neither Beam nor what holds exact counts."""
