"""Reads the keys of a job file that name its folders: `output`, `state` and `privacy.ledger`.

The *output* folder is public. The *state* folder holds exact counts and the key from which noise is
derived, so sharing it would undo all privacy: neither folder may lie inside the other. The *ledger*
folder records what several jobs have spent of one privacy budget.
"""

import os
from pathlib import Path
from typing import NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.settings import TEXT, Option, Setting
from fastgame_beam.transforms.outputs.output_folder import Output
from fastgame_beam.transforms.outputs.release_files import FORMATS
from fastgame_beam.transforms.settings.file_options import read_path
from fastgame_beam.transforms.settings.privacy import LEDGER_OPTIONS
from fastgame_beam.transforms.storage import folder_path, is_url

OUTPUT_OPTIONS = {
    "path": Option.deferred(TEXT, "The public folder: local, or on GCS, S3 or Azure."),
    "format": Option.choice(FORMATS, "The format of each step's file."),
    "snapshot_every": Option.integer("Also publishes the noisy cells every so many steps."),
}


class Ledger(NamedTuple):
    """A folder that tracks a budget shared by all the jobs that name it.

    `rho`, and `delta` if given, are the most privacy loss that those jobs may spend together.
    """

    path: str
    rho: float
    delta: float | None = None


def read_ledger(setting: Setting) -> Ledger:
    given = setting.read(LEDGER_OPTIONS)
    path = folder_path(read_path(given["path"], setting.folder))
    return Ledger(path, given["rho"], given.get("delta"))


def read_output(root: Setting, folder: Path, path: str | None) -> Output:
    """Reads `output`, a path or a mapping. A `path` from the command line replaces the file's."""
    if path is not None and "output" not in root:
        return Output(path)
    setting = root["output"]
    if isinstance(setting.value, str):
        return Output(path or read_path(setting, folder))
    given = setting.read(OUTPUT_OPTIONS)
    given["path"] = path or read_path(setting["path"], folder)
    with setting.blamed():
        return Output(**given)


def read_state(root: Setting, folder: Path, path: str | None, output: Output) -> str:
    """The secret folder: `path`, or else the file's `state`, or else one beside the output."""
    if not path and "state" in root:
        path = read_path(root["state"], folder)
    state = folder_path(path or f"{output.path}-state")
    secret, public = _as_prefix(state), _as_prefix(output.path)
    if secret.startswith(public) or public.startswith(secret):
        raise FastGameError(
            f"The state folder {state} is secret and the output {output.path} is public, so "
            "neither may lie inside the other. Set `state` to a folder of its own."
        )
    return state


def _as_prefix(folder: str) -> str:
    """What the path of everything inside a folder starts with."""
    return f"{folder if is_url(folder) else os.path.realpath(folder)}/"
