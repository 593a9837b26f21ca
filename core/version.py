"""The library's version, stated once so that the package and the files that jobs write agree."""

VERSION = "0.3.0"
