"""Runs a whole job in memory, with no pipeline and no files, as often as wanted.

Measuring a job's error takes many runs with fresh noise, which would be slow through Beam.

An *allowance* limits what one person adds in a period. Under `allowance: auto`, each run chooses
its own allowances from its own noise, and so keeps different events. `evaluate` and the benchmarks
come through here, so that this variation is part of the measured error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.tools.evaluation.comparison import Comparison, compare
from fastgame_beam.pipelines.tools.evaluation.reading import Reading, kept_rows, last_step_of
from fastgame_beam.pipelines.tools.evaluation.trials import run_trials
from fastgame_beam.transforms.inputs.events.chooser import choices_for
from fastgame_beam.transforms.planning.choices import Choices, has_auto, with_choices


class Trial(NamedTuple):
    """One run of a job, up to where the cells get their noise.

    Attributes:
        job: the job, whose plan has the run's allowances.
        reading: its input, whose `kept` rows are this run's.
        choices: the allowances that were chosen.
        noise_key: the run's key.
    """

    job: Job
    reading: Reading
    choices: Choices
    noise_key: bytes

    def answers(self, release: str, last: int) -> tuple[Floats, ...]:
        """Returns a release's estimates and deviations, by step from 1 to `last` and by query.

        Lows and highs follow if its intervals are not normal ones. It must have standing queries.
        """
        planned = self.job.seeded(self.noise_key).plan.named(release)
        queries = [query for _, query in planned.queries]
        run = planned.release, self.noise_key
        columns = run_trials([run], self.reading.kept[release], queries, np.arange(1, last + 1))
        return tuple(column[0] for column in columns)


def trials(job: Job, reading: Reading, noise_keys: Sequence[bytes]) -> Iterator[Trial]:
    """Yields a run for each key. `reading` is from `read_all(job)`."""
    last = last_step_of(job.plan, reading.events)
    for key in noise_keys:
        if not has_auto(job.plan):
            yield Trial(job, reading, {}, key)
            continue
        choices = choices_for(job.plan, reading.demand, last, key)
        plan = with_choices(job.plan, choices)
        kept, _ = kept_rows(plan, reading.events)
        yield Trial(replace(job, plan=plan), replace(reading, kept=kept), choices, key)


def compare_trials(
    job: Job, reading: Reading, noise_keys: Sequence[bytes]
) -> tuple[list[Comparison], list[Choices]]:
    """Returns each release's comparison over all runs, and each run's choices.

    Under `allowance: auto`, a comparison's `bounded` is also by run.
    """
    if not has_auto(job.plan):
        return list(compare(job, reading, noise_keys)), []
    by_run = []
    choices = []
    for trial in trials(job, reading, noise_keys):
        by_run.append(list(compare(trial.job, trial.reading, [trial.noise_key])))
        choices.append(trial.choices)
    return [_joined(runs) for runs in zip(*by_run, strict=True)], choices


def _joined(runs: Sequence[Comparison]) -> Comparison:
    """Joins one release's comparisons of one run each."""
    found = [run.keys for run in runs if run.keys]
    keys = None
    if found:
        keys = found[0] | {
            name: float(np.mean([each[name] for each in found]))
            for name in ("found", "share_of_events")
        }
    return replace(
        runs[0],
        bounded=np.stack([run.bounded for run in runs]),
        estimates=np.concatenate([run.estimates for run in runs]),
        stddevs=np.concatenate([run.stddevs for run in runs]),
        ends=[np.concatenate(end) for end in zip(*(run.ends for run in runs), strict=True)],
        keys=keys,
    )
