# Running counts in rectangles. `make demo` writes the input.
input:
  path: ../demo/flights.avro
  time: time_hour
  expected_events: 400000
steps:
  start: 2013-01-01T00:00:00Z
  every: 1d
  count: 366
  wait_for: {files: ../demo/flights.avro, every: 366d}   # the year comes as one file
privacy:
  rho: 0.5
releases:
  delays:
    kind: ranges
    basis: haar                 # the default; `dyadic` is the paper's
    dimensions:                 # one to three; a point outside [min, max) is left out
      dep_delay: {min: -64, max: 960, bins: 256}
      distance: {min: 0, max: 5120, bins: 128}
    queries:                    # half-open, in the data's units; more can be added later
      late: {dep_delay: [60, 960]}                # a dimension not named is whole
      late_long_haul: {dep_delay: [60, 960], distance: [2000, 5120]}
output:
  path: ../demo/ranges
  format: avro
  snapshot_every: 30
