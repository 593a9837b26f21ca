"""Tells which input files are completely written, for a job that watches a folder (`--follow`).

A file is read only once, so reading it half written would miss its later records.

Only a file's metadata, and whether a process has it open for writing, decide. If its content could
make it wait, one person's record could keep all the others in that file out of a published result,
which is a larger change than the privacy noise hides.
"""

import time

from fastgame_beam.transforms.inputs.formats.listing import (
    InputFile,
    is_open_for_writing,
    list_files,
)
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import is_url

_SETTLE_SECONDS = 1.0


def settled_files(input: Input, files: list[InputFile]) -> list[InputFile]:
    """Returns those of the input's `files` that nobody seems to be writing.

    A half-written file can look complete, as when an Avro writer is between two blocks. So if a
    local file is under a second old, this sleeps until it is that old, and leaves out the files
    that have changed meanwhile. An object store shows only finished files.
    """
    ages = [time.time() - file.modified for file in files if not is_url(file.path)]
    if young := [age for age in ages if 0 <= age < _SETTLE_SECONDS]:
        time.sleep(_SETTLE_SECONDS - min(young))
        unchanged = set(list_files(input, optional=True))
        files = [file for file in files if file in unchanged]
    return [file for file in files if not is_open_for_writing(file.path)]
