# A Beam YAML provider listing. With no `packages`, it runs in the launcher's own process.
- type: python
  config: {}
  transforms:
    PrivateReleases: fastgame_beam.pipelines.YamlReleases
    ReadEvents: fastgame_beam.transforms.ReadEvents
