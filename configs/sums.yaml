# Running sums by key, protecting all flights of one plane. `make demo` writes the input.
input:
  path: ../demo/flights.avro
  time: time_hour
steps:
  start: 2013-01-01T00:00:00Z
  every: 7d
  count: 53
  wait_for: {files: ../demo/flights.avro, every: 371d}   # the year comes as one file
privacy:
  rho: 0.5
  mechanism: blt                # less error than the default, `fastgame`
  unit:                         # without a unit, one event is protected
    field: tailnum
    max_events: 200             # a plane's later flights are left out; noise grows with this
releases:
  miles:
    kind: sums
    key: carrier
    keys: [AA, UA, DL, B6]
    value: {field: distance, min: 0, max: 3000}   # each value is clipped to these bounds
output:
  path: ../demo/sums
  format: csv                   # or jsonl, avro
