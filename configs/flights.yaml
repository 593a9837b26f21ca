# The demo: each week's New York flights of 2013, protecting all that one plane does in the year.
# `make demo` writes the input and runs this job.
input:
  path: ../demo/flights.avro
  time: time_hour
steps:
  start: 2013-01-01T00:00:00Z
  every: 7d
  count: 52
privacy:
  rho: 0.5
  unit:
    field: tailnum              # a plane stands in for a person
    allowance: 6                # six flights on one key in every week are kept whole,
    per: 7d                     # and more after a quiet week
releases:
  by_carrier:
    kind: counts
    key: carrier
    keys: [UA, B6, EV, DL, AA, MQ, US, 9E, WN]
    window: 7d
    share: 3
  by_origin:
    kind: counts
    key: origin
    keys: [EWR, JFK, LGA]
    window: 7d
output:
  path: ../demo/planes
