"""Chooses the key from which a worker draws a block's noise, so that no two histories share any.

Beam state can be restored, replayed or copied, and then meet other events. If the key were a
function of that state, both histories would add the same noise, and their difference would be
exact. So a worker mixes a secret that it never stores into the key of each block that it loads.
docs/histories.md says why that leaves the law of one history as it was.

A *history* is one course of the job's events and outputs: a restore from an old checkpoint begins a
second. A *block* is a group of counters under one Beam key. *Format 1* is the state of library
0.1.0, which drew all noise from one lasting key.
"""

from typing import Any

from fastgame_beam.core.noise.randomness import with_fresh_secret
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.output_folder import latest_step
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run


class NoiseKeys:
    """One worker's source of keys. Each `secret` below is the one in a block's Beam state."""

    def __init__(self, plan: Plan, run: Run) -> None:
        self._output = plan.output
        self._run = run
        self._keys_by_file: dict[str, bytes] = {}
        self._last_published: int | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out what a worker has read, so that no key can get into the job graph."""
        return self.__dict__ | {"_keys_by_file": {}, "_last_published": None}

    def for_new_steps(self, secret: bytes) -> bytes:
        """The run's key if it has one, and otherwise a key that no other call returns."""
        if self._run.key_file:
            return self._read(self._run.key_file)
        return with_fresh_secret(secret)

    def for_repeated_steps(self, secret: bytes) -> bytes:
        """The key under which Beam state of format 1 drew all its noise."""
        key_file = self._run.key_file or self._run.job_key_file
        return self._read(key_file) if key_file else secret

    def is_published(self, step: int) -> bool:
        """Whether the output folder had this step, or a later one, when this worker first asked."""
        if self._last_published is None:
            self._last_published = latest_step(self._output.path) if self._output else 0
        return step <= self._last_published

    def _read(self, key_file: str) -> bytes:
        if key_file not in self._keys_by_file:
            self._keys_by_file[key_file] = storage.read(key_file)
        return self._keys_by_file[key_file]
