# Running join sizes: how many pairs of flights share a plane. `make demo` writes the input.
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
  shared_planes:                # no flight passes both filters, which halves the variance
    kind: join
    left: {key: tailnum, where: {origin: JFK}}
    right: {key: tailnum, where: {origin: LGA}}   # a side may name its own `input`
  same_plane:                   # without `right`, the self-join size
    kind: join
    left: {key: tailnum}
    refresh_every: 7            # reads a seventh of the buckets a step, so it lags by up to
                                # 6 steps, which its error bars do not cover
output:
  path: ../demo/join
