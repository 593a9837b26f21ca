"""Gaussian noise that is correlated over steps, and drawn only where it is read.

Start with `mechanism.py`, the interface, and `algorithm_1.py`, the paper's sampler written plainly.
`fastgame.py` and `blt.py` are the two mechanisms, and `stretches.py` strings them together.
`sampler.py` keeps the state of many cells, and feeds a mechanism from `randomness.py`.

It imports only the basics at the top of `core`.
"""
