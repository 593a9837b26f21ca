"""Exact counters, and the one place where they meet noise.

A cell is one counter of a release, and a block is a run of cells that are stored together. Start
with `cell_store`, then `block`. `candidates` does the work of both for discovered keys.
"""
