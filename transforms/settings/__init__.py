"""The settings that a job file and `PrivateReleases` share."""
