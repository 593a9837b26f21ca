"""`evaluate --tune`: finds each release's best fixed allowance on test data.

An allowance bounds what one privacy unit adds in a period. A low one drops events, and a high one
needs more noise, so this tries round numbers and keeps the one with the least total error.
"""

import itertools
import math
import statistics
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.privacy.allowance_schedule import AUTO
from fastgame_beam.core.prose import paragraphs, table
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.tools.evaluation.comparison import compare
from fastgame_beam.pipelines.tools.evaluation.reading import Reading, kept_rows, last_step_of
from fastgame_beam.pipelines.tools.evaluation.scores import root_mean_square
from fastgame_beam.transforms.inputs.events.chooser import choices_for
from fastgame_beam.transforms.planning.choices import is_auto
from fastgame_beam.transforms.planning.unit import with_own_allowance

WARNING = (
    "NOT PRIVATE: never run `--tune` on the private data. An allowance is published, so one that "
    "was tuned on that data leaks it, outside the guarantee. Use public or made-up events."
)
_ROUND = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8)
_MOST_TRIES = 100  # in each direction: ten powers of ten
_NEARBY = 4


@dataclass(frozen=True)
class Trial:
    """One allowance's errors, as root mean squares over steps and queries.

    `noise` is the stated deviation and not a drawn one, so that luck cannot pick the winner.

    `bounding` is the error from clipped and dropped events, and `dropped` is the share of events
    that were dropped. `truth` is the size of the exact answers, for scale.
    """

    allowance: float
    dropped: float
    bounding: float
    noise: float
    truth: float

    @property
    def error(self) -> float:
        return math.hypot(self.bounding, self.noise)


def check_tunable(job: Job) -> None:
    """Refuses a job that has no allowance to tune."""
    if not (job.plan.limit and job.plan.limit.allowance):
        raise FastGameError(
            "`--tune` tries allowances, and this job has none. Give it any to start from, as in "
            "`unit: {field: customer, allowance: 1, per: 7d}`."
        )


def tune(job: Job, reading: Reading, noise_key: bytes) -> dict[str, Any]:
    """Returns, as JSON data, the allowances tried for each release and the best of them.

    Each release has its own limit on a unit and its own part of the budget, so each is tuned alone.
    """
    releases = {}
    for index, each in enumerate(job.plan.releases):
        trials = _search(job, reading, index, noise_key, _start(job, reading, index, noise_key))
        releases[each.release.name] = {
            "present": AUTO if is_auto(each.release) else trials[0].allowance,
            "best": min(trials, key=lambda trial: trial.error).allowance,
            "tried": [
                asdict(trial) | {"error": trial.error}
                for trial in sorted(trials, key=lambda trial: trial.allowance)
            ],
        }
    return {"private": False, "warning": WARNING, "releases": releases}


def _start(job: Job, reading: Reading, index: int, noise_key: bytes) -> float:
    """Returns the allowance that is stated now, or under `auto` a round one near its choices."""
    release = job.plan.releases[index].release
    allowance = release.budget.allowance
    assert allowance
    last = last_step_of(job.plan, reading.events)
    if made := choices_for(job.plan, reading.demand, last, noise_key).get(release.name):
        usual = statistics.median(choice.events for choice in made)
        return next(_round_numbers(max(usual * release.sketch.whole_event, 1e-99), 1))
    _, events = allowance.schedule[-1]
    return float(f"{events * release.sketch.whole_event:.12g}")


def _search(
    job: Job, reading: Reading, index: int, noise_key: bytes, present: float
) -> list[Trial]:
    """Walks down from the `present` allowance, then up, until going on cannot help."""
    trials = [_trial(job, reading, index, present, noise_key)]
    for direction in (-1, 1):
        last = trials[0]
        for amount in itertools.islice(_round_numbers(present, direction), _MOST_TRIES):
            try:
                trial = _trial(job, reading, index, amount, noise_key)
            except FastGameError:  # a job with this allowance would be refused
                break
            trials.append(trial)
            least = min(each.error for each in trials)
            # Downwards, bounding error only grows: stop once it alone exceeds the best total, or
            # all is dropped. Upwards, noise only grows: stop likewise, or once nothing is left to
            # regain.
            if direction < 0:
                spent = trial.bounding > least or trial.dropped == 1
            else:
                spent = trial.noise > least or not (trial.dropped or last.bounding - trial.bounding)
            if spent:
                break
            last = trial
    return trials


def _round_numbers(start: float, direction: int) -> Iterator[float]:
    """Round numbers from `start` on: upwards if `direction` is 1, and downwards if -1."""
    for power in itertools.count(math.floor(math.log10(start)), direction):
        numbers = (float(f"{digits}e{power}") for digits in _ROUND[::direction])
        yield from (number for number in numbers if (number - start) * direction > 0)


def _trial(job: Job, reading: Reading, index: int, amount: float, noise_key: bytes) -> Trial:
    """Evaluates one release alone, under an allowance of `amount`."""
    planned, events = job.plan.releases[index], reading.events
    budget = with_own_allowance(planned.release.budget, planned.release.sketch, amount)
    planned = replace(planned, release=replace(planned.release, budget=budget))
    job = replace(job, plan=replace(job.plan, releases=(planned,)))
    events = replace(events, counts=(events.counts[index],), updates=(events.updates[index],))
    rows, tally = kept_rows(job.plan, events)
    (found,) = compare(job, replace(reading, kept=rows), [noise_key])
    # A key that is not published has no noise: all of its error counts as bounding.
    kept = found.filled(np.where(np.isnan(found.bounded), found.estimates, found.bounded))
    noise = np.where(np.isnan(found.exact), np.nan, np.nan_to_num(found.stddevs))
    sizes = (root_mean_square(part) for part in (kept - found.exact, noise, found.exact))
    sizes = (0.0 if math.isnan(size) else size for size in sizes)
    return Trial(amount, tally.dropped_share(planned.release.name), *sizes)


def describe_tuning(summary: dict[str, Any]) -> str:
    closing = (
        "Error is the root mean square distance from the truth, over steps and queries. A larger "
        "allowance loses less to bounding, for more noise. A sum's is in its value's units. Set "
        "each as its release's `allowance`, before the job's first run."
    )
    parts = [_release(name, release) for name, release in summary["releases"].items()]
    return "\n\n".join([paragraphs([summary["warning"]]), *parts, paragraphs([closing])])


def _release(name: str, release: dict[str, Any]) -> str:
    """Tabulates one release's allowances near the best, and the present one."""
    tried = release["tried"]
    best = [each["allowance"] for each in tried].index(release["best"])
    rows = [
        [
            f"{each['allowance']:.12g}",
            f"{each['dropped']:.1%}",
            *(each[part] for part in ("bounding", "noise", "error")),
            f"{each['error'] / each['truth']:.1%}" if each["truth"] else "",
            ", ".join(mark for mark in ("best", "present") if release[mark] == each["allowance"]),
        ]
        for place, each in enumerate(tried)
        if abs(place - best) <= _NEARBY or each["allowance"] == release["present"]
    ]
    header = ["allowance", "dropped", "bounding", "noise", "error", "of the truth", ""]
    lines = table(header, rows).splitlines()
    if tried[best]["error"] > tried[best]["truth"] / 2:
        lines.append("No allowance is good here. Try fewer keys, longer steps or a larger rho.")
    title = f"{name}: the best is `allowance: {release['best']:.12g}`"
    return "\n".join([title, *(f"  {line}" for line in lines)])
