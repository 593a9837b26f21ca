"""The public notes that mark a published step as wrong: `withdrawn/step-NNNNNN.json`.

`fastgame withdraw` writes them, and the reader and the report leave those steps out. The step's own
files stay as they are, since a corrected copy could be subtracted from the first to remove the
noise. No run reads these notes, so the job goes on as before.

A *step* is one round of noisy answers, such as a day's, and a *release* is one statistic.
"""

import json
import re
from dataclasses import asdict, dataclass

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.output_folder import as_json

FORMAT_VERSION = 1
_FOLDER = "withdrawn"
_NOTE = re.compile(r"step-(\d+)\.json")


@dataclass(frozen=True)
class Withdrawal:
    """The note on one withdrawn step.

    Attributes:
        step: Its number.
        reason: The operator's words, which are public.
        affects_until: For each release, the last step whose answers still include this step's
            events. It is None for a running total, which includes them for good.
    """

    step: int
    reason: str
    affects_until: dict[str, int | None]

    def affects(self, release: str, step: int) -> bool:
        """Whether a release's answers at a step include the withdrawn step's events."""
        if release not in self.affects_until or step < self.step:
            return False
        last = self.affects_until[release]
        return last is None or step <= last


def publish_withdrawal(path: str, withdrawal: Withdrawal) -> bool:
    """Adds a note to the output folder `path`. Returns False if the step has one, which stays."""
    note = {"format_version": FORMAT_VERSION, **asdict(withdrawal)}
    return storage.create_once(f"{path}/{_FOLDER}/step-{withdrawal.step:06d}.json", as_json(note))


def read_withdrawals(path: str) -> dict[int, Withdrawal]:
    """Returns the notes in the output folder `path`, by step and in order of step."""
    names = filter(_NOTE.fullmatch, storage.names_in(f"{path}/{_FOLDER}"))
    notes = [_read_note(f"{path}/{_FOLDER}/{name}") for name in names]
    return {note.step: note for note in sorted(notes, key=lambda note: note.step)}


def _read_note(file: str) -> Withdrawal:
    try:
        note = json.loads(storage.read(file))
        version = int(note["format_version"])
        if version <= FORMAT_VERSION:
            return Withdrawal(int(note["step"]), str(note["reason"]), dict(note["affects_until"]))
    except (ValueError, KeyError, TypeError):
        raise FastGameError(f"{file} is damaged. Restore it from a copy.") from None
    raise FastGameError(f"{file} has format version {version}. Upgrade fastgame-beam.")
