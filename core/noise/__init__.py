"""Gaussian noise that is correlated over steps, and drawn only where it is read.

It imports only the basics at the top of `core`.
"""
