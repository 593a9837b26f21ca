"""Tells which files are finished, for a run that follows a folder while others write to it.

Only a file's time and its writers decide. If its content could make it wait, one record could keep
all the others in that file out of a step.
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
    """Those of the input's `files` that nobody seems to be writing.

    A file that ends between two blocks looks complete, so a young one is watched for a second.
    An object store shows only finished files.
    """
    ages = [time.time() - file.modified for file in files if not is_url(file.path)]
    if young := [age for age in ages if 0 <= age < _SETTLE_SECONDS]:
        time.sleep(_SETTLE_SECONDS - min(young))
        unchanged = set(list_files(input, optional=True))
        files = [file for file in files if file in unchanged]
    return [file for file in files if not is_open_for_writing(file.path)]
