"""Turns the locations in a table's log, which Hadoop's conventions spell, into Beam's paths."""

import posixpath
import re

_AZURE = re.compile(r"(?:abfs|wasb)s?://(?P<container>[^@/]+)@(?P<account>[^./]+)[^/]*")


def path_of_location(location: str) -> str:
    """The local path or the URL by which Beam opens a location."""
    if azure := _AZURE.match(location):
        return f"azfs://{azure['account']}/{azure['container']}{location[azure.end() :]}"
    location = re.sub(r"^file:/+", "/", location)
    return re.sub(r"^s3[an]://", "s3://", location)


def relative_to(location: str, folder: str) -> str | None:
    """The part of a location below a folder, whatever their schemes. None if it is elsewhere."""
    whole, start = _without_scheme(location), f"{_without_scheme(folder)}/"
    return whole.removeprefix(start) if whole.startswith(start) else None


def is_same_place(location: str, other: str) -> bool:
    return _without_scheme(location) == _without_scheme(other)


def _without_scheme(location: str) -> str:
    return posixpath.normpath(re.sub(r"^\w+:/*|^/+", "", location))
