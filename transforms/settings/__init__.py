"""Typed settings of a job, their readers, and the one function that makes a plan of them.

A job file, `PrivateReleases` and each composite of one release fill in a `JobSettings`, and
`build_plan` does the rest. `steps.py`, `privacy.py` and `releases.py` each read one section of a
job file. A kind's own keys are declared in that kind's module of `core.sketches`.
"""
