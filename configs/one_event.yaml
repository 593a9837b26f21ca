# Three kinds of release on the New York flights of 2013, under one budget that protects one flight.
# `make demo` writes the input and runs this job.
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
  by_dest:
    kind: counts
    key: dest
    keys: [ORD, ATL, LAX, BOS, MCO, CLT, SFO, FLL, MIA, DCA, HNL, ANC]
  delays:
    kind: ranges
    dimensions:
      dep_delay: {min: -64, max: 960, bins: 1024}
      distance: {min: 0, max: 5120, bins: 1024}
    queries:
      on_time: {dep_delay: [-64, 15]}
      late_short_haul: {dep_delay: [60, 960], distance: [0, 500]}
      late_long_haul: {dep_delay: [60, 960], distance: [2000, 5120]}
  shared_planes:
    kind: join
    left: {key: tailnum, where: {origin: JFK}}
    right: {key: tailnum, where: {origin: LGA}}
output:
  path: ../demo/out
  snapshot_every: 30
