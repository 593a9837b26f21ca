"""`fastgame evaluate`: compares a job's noisy answers with exact ones. Its output is not private.

`reading` loads the input, `in_memory` runs the job on it, and `trials` each release. `comparison`
pairs their answers with the truth, and `findings` and `plot` show the result. `tuning` searches for
allowances. It imports no other tool.
"""
