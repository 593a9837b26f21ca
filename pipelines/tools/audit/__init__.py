"""An attack on a job's own sketches and noise, with made-up data. It imports no other tool.

`attack` runs it. `worst_record`, `worst_steps` and `greedy_units` choose what to send and when,
and `streams` takes that through the job. `drawn_noise` and `lone_keys` are two further tests.
`steering` adds the attack on `allowance: auto`.
`outcome` decides whether the job passed, and `verdict` says so in words.
"""
