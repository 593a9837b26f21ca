"""The library's version. The package's metadata, commits and manifests all take it from here."""

VERSION = "0.3.0"
