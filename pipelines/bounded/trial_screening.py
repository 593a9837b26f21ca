"""Lets `fastgame check` leave out late and repeated events, as a real run would.

Without this *screening*, `check` would report more usable events than a run counts. An event is
*late* if its time step is already published, and *repeated* if its `input.id` was seen before.

It starts from what the last run saved: the ids seen, and the *held* events, which were read but
belong to unpublished steps. It stores nothing.
"""

from collections.abc import Iterator

import numpy as np

from fastgame_beam.core.events import Events
from fastgame_beam.pipelines.bounded.read_again import must_read_again, tasks_to_read_again
from fastgame_beam.pipelines.bounded.read_tasks import extractions
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs import run_files
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.events.screening import SeenIds, are_late, without_late
from fastgame_beam.transforms.inputs.kafka.batches import TopicReaders


class TrialScreening:
    """Screens a job's new input, batch by batch. `before` describes the last run's saved state."""

    def __init__(self, job: Job, before: Commit) -> None:
        self._plan = job.plan
        self._seen = SeenIds(job.plan, before.released)
        # With no id setting, or no earlier run (commit number 0), there are no ids to load.
        if not (job.plan.has_ids and before.number):
            return
        folder = f"{job.state}/{before.run}"
        for _, saved in run_files.pieces_of(before.packs, folder, "ids"):
            self._seen.load(saved)
        self._seen.advance(before.released)
        for events in _earlier_events(job, before, folder):
            self._seen.repeats(events)  # called only to remember their ids

    def screen(self, extraction: Extraction) -> Events:
        """Returns a batch's events that would count, and adds the rest to its tally."""
        tally, released = extraction.tally, self._seen.released
        tally.late = int(np.count_nonzero(are_late(self._plan, extraction.times, released)))
        events = without_late(self._plan, extraction.events, released, tally)
        return self._seen.without_repeats(events, tally)


def _earlier_events(job: Job, before: Commit, folder: str) -> Iterator[Events]:
    """The events that earlier runs read, and whose ids are not among the saved ones."""
    if must_read_again(job, before):
        for task in tasks_to_read_again(job, before):
            for found in extractions(job.plan, [task], TopicReaders()):
                yield found.extraction.events
    else:
        for _, packed in run_files.pieces_of(before.packs, folder, "held"):
            yield Events.unpack(packed)
