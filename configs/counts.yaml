# Running counts by key. `make demo` writes the input; paths are relative to this file.
input:
  path: ../demo/flights.avro
  time: time_hour               # the field that holds each event's time
  expected_events: 400000       # a public guess, used only to size sketches
steps:
  start: 2013-01-01T00:00:00Z
  every: 1d                     # one release a day...
  count: 366                    # ...for this many days, unless you raise it later
  wait_for: {files: ../demo/flights.avro, every: 366d}   # the year comes as one file
  late: drop                    # an event whose day is already published is left out
privacy:
  epsilon: 4                    # covers every release at every step; or give `rho`
  delta: 1e-6
releases:
  by_dest:                      # each listed key has an exact cell; no other key is counted
    kind: counts
    key: dest
    keys: [ATL, ORD, LAX]
    share: 2                    # two parts of the budget; the others get one each
  last_week:                    # the same over a sliding window, for one airport
    kind: counts
    key: dest
    keys: [ATL, ORD, LAX]
    where: {origin: JFK}
    window: 7d
  by_plane:                     # a CountSketch counts every key, so any can be asked later
    kind: counts
    key: tailnum
    keys: [N725MQ]
    sketch: {}                  # sized for you; or {rows: 5, width: 2048}
output:
  path: ../demo/counts
  snapshot_every: 30            # publishes the noisy sketches, for `fastgame query`
