"""Refuses to follow a path that looks mistyped, since every step would be published as noise.

`admission.py` calls this once, when `fastgame run --follow` is launched. It looks only at the names
of files: if their content mattered, a refusal could reveal whether one person's record exists.
"""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.cursors import load_cursor
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.formats.listing import NoFilesError, list_files
from fastgame_beam.transforms.inputs.formats.tables.iceberg_tables import names_a_table
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import is_url


def check_followed(job: Job, commit: Commit) -> None:
    """Raises `NoFilesError` for an input path that looks mistyped.

    A path passes if it matches a file now, or one that an earlier run saw. It also passes if its
    folder exists and has never had a file, since the first may be yet to come.
    """
    for source in job.sources:
        # Empty files are included, or a file's only event would decide whether the launch fails.
        read = load_cursor(commit, source.label).files.names
        for path in source.input.paths:
            if names_a_table(path):  # A run refuses a table that does not exist.
                continue
            if _has_files(source.input, path) or _matches_any(path, read):
                continue
            folder = _fixed_part(path)
            if not _is_folder(folder):
                advice = f"If it is right, create {folder} first"
                if is_url(path):
                    advice += ", as with an empty object `.keep` in it"
            elif _has_files(source.input, folder) or _matches_any(folder, read):
                advice = (
                    f"{folder} has had only other files. If the path is right, put a file "
                    "there that it matches, even an empty one"
                )
            else:
                continue
            raise NoFilesError(
                f"No file matches {path}, so following it would publish only noise. Check the "
                f"path. {advice}."
            )


def _has_files(input: Input, path: str) -> bool:
    return bool(list_files(replace(input, paths=(path,)), optional=True, superseded=True))


def _fixed_part(path: str) -> str:
    """Returns the folder above a path's first wildcard, or the whole path if it has none.

    A `*`, `?` or `[` in the name of a local folder that exists is not a wildcard.
    """
    whole = Path(path)
    existing = ""
    if not is_url(path):
        existing = str(next(each for each in (whole, *whole.parents) if each.exists()))
    if wildcard := re.compile(r"[*?[]").search(path, len(existing)):
        return path[: wildcard.start()].rpartition("/")[0]
    return path.rstrip("/")


def _is_folder(path: str) -> bool:
    """Whether a folder exists. On an object store, any object in it counts, even if hidden."""
    if not is_url(path):
        return os.path.isdir(path)
    from apache_beam.io.filesystems import FileSystems

    return bool(FileSystems.match([f"{path}/**"], [1])[0].metadata_list)


def _matches_any(path: str, files: Collection[str]) -> bool:
    """Whether a path would have listed one of some files, which may be gone."""
    if is_url(path):  # there `**.csv` spans folders too
        parts = re.sub(r"/\*\*(?=[^/])", "/**/*", path.rstrip("/")).split("/")
    else:
        parts = os.path.realpath(path).split("/")
    return any(_leads_to(parts, file.split("/")) for file in files)


def _leads_to(parts: list[str], names: list[str]) -> bool:
    """Whether the `parts` of a pattern match the `names` in a path, or a folder along it."""
    if not parts or not names:
        return not parts
    if parts[0] == "**":
        return _leads_to(parts[1:], names) or _leads_to(parts, names[1:])
    fits = names[0] == parts[0] or fnmatchcase(names[0], parts[0])
    return fits and _leads_to(parts[1:], names[1:])
