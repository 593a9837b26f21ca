"""Turns a job's noisy rows into figures that are fit to show, and exports them.

All of it is post-processing of the public output folder, so it costs no privacy. It may import
nothing that holds exact counts.
"""
