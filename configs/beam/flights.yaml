# Weekly figures of the flights of `make demo`, with each plane protected, as a Beam YAML pipeline:
#
#   python -m apache_beam.yaml.main --yaml_pipeline_file=configs/beam/flights.yaml --runner=FnApiRunner
pipeline:
  type: chain
  transforms:
    - type: ReadEvents
      config:
        path: demo/flights.avro
        time: time_hour
        fields: [tailnum, origin, dest, dep_delay]
    - type: PrivateReleases
      config:
        steps: {start: "2013-01-01T00:00:00Z", every: 1w, count: 53, late: drop}
        privacy:
          rho: 0.5
          unit: {field: tailnum, allowance: 4, per: 1w}
        releases:
          flights: {kind: counts, key: origin, keys: [EWR, JFK, LGA], window: 1w}
          planes: {kind: distinct, allowance: 1}
          delay:
            kind: means
            value: {field: dep_delay, min: -10, max: 60}
            where: {dest: [ATL, ORD]}
    - type: WriteToParquet
      config:
        path: demo/beam-yaml/answers
providers:
  - include: provider.yaml
