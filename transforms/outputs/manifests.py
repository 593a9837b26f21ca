"""Names, lists and reads the manifests of an output folder.

A manifest states a job's guarantee and its public parameters. Published files are never replaced,
so each change to a job adds a numbered manifest after the first, `manifest.json`.
"""

import json
import re
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.output_folder import read_manifest


def manifest_name(number: int) -> str:
    """The file name of a manifest that follows the first."""
    return f"manifest-{number:06d}.json"


def later_manifests(path: str) -> list[tuple[int, str]]:
    """The number and the name of each one that follows `manifest.json`, in order."""
    matches = (re.fullmatch(r"manifest-(\d+)\.json", name) for name in storage.names_in(path))
    return sorted((int(match[1]), match[0]) for match in matches if match)


def read_manifests(path: str) -> list[dict[str, Any]]:
    """Every manifest in order, so the last is in force. A job that has not begun has none."""
    if (first := read_manifest(path)) is None:
        return []
    try:
        later = (storage.read(f"{path}/{name}") for _, name in later_manifests(path))
        return [first, *(dict(json.loads(data)) for data in later)]
    except (ValueError, TypeError):
        raise damaged_manifest(path) from None


def damaged_manifest(path: str) -> FastGameError:
    return FastGameError(f"A manifest in {path} is damaged. Restore it from a copy.")
