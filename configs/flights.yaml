# The demo: each week's New York flights of 2013, protecting all that one plane does in the year.
# `make demo` writes the input, runs this job, and makes a report with views/flights.yaml.
input:
  path: ../demo/flights.avro
  time: time_hour
steps:
  start: 2013-01-01T00:00:00Z
  every: 7d
  count: 52
  wait_for: {files: ../demo/flights.avro, every: 364d}   # the year comes as one file
  late: drop                    # an event whose week is already published is left out
privacy:
  rho: 0.5
  unit:
    field: tailnum              # a plane stands in for a person
    allowance: auto             # how much of one plane counts is chosen privately,
    per: 7d                     # for each week
releases:
  flights:
    kind: counts
    window: 7d
  planes:
    kind: distinct
    window: 28d
    share: 0.5
  delay:
    kind: means
    value: {field: dep_delay, min: -10, max: 60}
    window: 7d
  by_origin:
    kind: counts
    key: origin
    keys: [EWR, JFK, LGA]
    window: 7d
  by_carrier:
    kind: counts
    key: carrier
    keys: [UA, B6, EV, DL, AA, MQ, US, 9E, WN]
    window: 7d
    share: 2
output:
  path: ../demo/planes
