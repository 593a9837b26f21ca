"""Reads all the manifests of an output folder."""

import json
import re
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.output_folder import read_manifest


def read_manifests(path: str) -> list[dict[str, Any]]:
    """In order, so the last one is in force. A job that has not begun has none."""
    if (first := read_manifest(path)) is None:
        return []
    try:
        return [first] + [
            dict(json.loads(storage.read(f"{path}/{name}")))
            for name in sorted(storage.names_in(path), key=lambda name: (len(name), name))
            if re.fullmatch(r"manifest-\d+\.json", name)
        ]
    except (ValueError, TypeError):
        raise damaged_manifest(path) from None


def damaged_manifest(path: str) -> FastGameError:
    return FastGameError(f"A manifest in {path} is damaged. Restore it from a copy.")
