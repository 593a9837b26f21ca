"""Decides whether a run stops when a new file looks like one that the job has already counted.

A `Likeness` describes such a pair of files. A *privacy unit* is whom the job protects, such as a
customer. Outsiders can see that a run stopped, so no single unit may be able to cause that.

Counting a moved file again would be wrong, so a run asks the operator what such a file is. But one
person can make two files alike, if each holds only that person's records. So once a job has
published, a run stops only if the repeated bytes hold a crowd: about 100 privacy units, counted
under noise. Smaller repeats count, with a warning. Leaving them out would break the privacy bound:
one more record would make the two files differ, and all the others in the file would then count.
"""

import logging
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input.interface import Search
from fastgame_beam.pipelines.bounded.new_input.moved_files import Likeness
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.files import read_split
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.quality.crowd import CROWD, SAMPLE_SIZE, UnitSample, unit_ids

_LOG = logging.getLogger(__name__)
_CHUNK_BYTES = 1 << 22


def check_repeats(search: Search, likenesses: Sequence[Likeness]) -> None:
    """Raises if the operator must say what the files are, and otherwise warns of each."""
    if not likenesses:
        return
    # `is_crowd` is None until the job has published, and any likeness then stops the run. After
    # that, it tests under noise whether its argument, the units beyond `CROWD`, is above zero.
    if search.is_crowd is None or search.is_crowd(_count_units(search, likenesses) - CROWD):
        first = likenesses[0]
        raise FastGameError(
            f"{first.file.path} {first.relation} {first.old_path}, which counts already. Nothing "
            f"was published. If it is that file, moved, {first.remedy}. If all its events are "
            "new, set `same_bytes: new` beside the input's `path`."
        )
    for each in likenesses:
        _LOG.warning(
            "%s %s %s, which counts already. So few records do not stop a run, and they count as "
            "new. If files are moved within the input, they count twice: stop that, or set "
            "`same_bytes: moved`.",
            each.file.path,
            each.relation,
            each.old_path,
        )


def _count_units(search: Search, likenesses: Sequence[Likeness]) -> int:
    """The units in all the repeated bytes, or the records if there is no unit, up to a limit."""
    sample, count = UnitSample(), 0
    for likeness in likenesses:
        with _repeated_part(likeness) as file:
            batches = (batch for split in search.split(file) for batch in read_split(split))
            with closing(batches):
                for batch in batches:
                    if search.unit is None:
                        count += len(batch)
                    else:
                        fingerprints, known = batch.units(search.unit)
                        units = UnitSample.of(unit_ids(fingerprints)[known])
                        sample = UnitSample.merged([sample, units])
                        count = sample.size
                    if count >= SAMPLE_SIZE:
                        return SAMPLE_SIZE
    return count


@contextmanager
def _repeated_part(likeness: Likeness) -> Iterator[InputFile]:
    """Yields a file of just the repeated bytes: the new file, or a temporary copy of its start."""
    file = likeness.file
    if likeness.size == file.size:
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:  # Only its owner can open it.
        # The old file is gone. Its name gave its format, and its `name=value` folders gave fields.
        *folders, name = likeness.old_path.split("/")
        path = os.path.join(folder, *(each for each in folders if "=" in each), name)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with storage.open_file(file.path) as source, open(path, "wb") as copy:
            while data := source.read(min(likeness.size - copy.tell(), _CHUNK_BYTES)):
                copy.write(data)
        yield InputFile(path, likeness.size, file.modified)
