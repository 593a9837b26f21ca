"""Attacks a job with made-up data, to find a bug that makes it reveal more than it claims.

A privacy bug does not show in the output: with too little noise, or too loose a limit on one *unit*
(the person who is protected), the numbers look just as plausible. So `audit` builds two streams
that differ by one unit, and tries to tell them apart. It makes five checks, and `Audit.passed`
needs all of them:

- Exact change. Each *greedy unit* has one *habit*, a way to cheat the limit such as "saves up" or
  "comes late". The check fails if what the unit adds costs more rho (privacy loss) than the job
  claims, or more than one release's share of that.
- Games. In a *game*, real noise is added to one of the streams and the attacker guesses which. The
  check fails if the guesses are right more often than the claimed rho allows.
- Lone keys. The check fails if a release that discovers its keys publishes too many that pass only
  because of one unit, or if its threshold needs more delta than it has.
- Drawn noise. The check fails if sampled noise does not have its stated covariance.
- Other records. The check fails if `input.id` or `input.lookup` lets a record count twice, or erase
  or alter another.

Under `allowance: auto`, a job chooses its limit on a unit's events per period from *looks*, which
are noisy counts of how much units send. What a unit changes in the looks is added to its cost.
Since data can sway the choice, `steered` replaces it with allowances that swing up and down.

The attacker sees the noisy running total of every cell (counter) that the unit changes. Answers,
windows, lagging joins and snapshots are all computed from such totals, so they reveal no more.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastgame_beam.core.cells.cell_store import CellStore
from fastgame_beam.core.cells.deltas import Deltas
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.release import Release
from fastgame_beam.core.steps import Steps
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.pipelines.tools.audit.distinct_units import distinct_habits
from fastgame_beam.pipelines.tools.audit.drawn_noise import noise_gap
from fastgame_beam.pipelines.tools.audit.greedy_units import (
    Burst,
    Greedy,
    greedy_units,
    last_protected_step,
)
from fastgame_beam.pipelines.tools.audit.lone_keys import lone_keys
from fastgame_beam.pipelines.tools.audit.other_records import check_other_records
from fastgame_beam.pipelines.tools.audit.outcome import EACH_ALARM, Attempt, Audit, Change
from fastgame_beam.pipelines.tools.audit.steering import cost_of_looks, steered
from fastgame_beam.pipelines.tools.audit.streams import counted_changes
from fastgame_beam.pipelines.tools.audit.worst_record import Record, events_of, worst_record
from fastgame_beam.pipelines.tools.audit.worst_steps import Reads, common_reads
from fastgame_beam.transforms.planning.choices import has_auto
from fastgame_beam.transforms.planning.job_plan import Plan

_WORK = 2**28  # noisy values drawn by default: a few seconds
_FEWEST_TRIALS = 200
_USUAL_TRIALS = 2500  # that the steps to read are budgeted for
_CLOSE_TRIALS = 40_000  # enough for a close bound at rho = 0.5
_MOST_TRIALS = 10**7
_FEWEST_READS = 16
_MOST_READS = 1024
_STORE_CELLS = 2**14  # in one batch of games
_BYSTANDERS = 3


def audit(job: Job, trials: int | None = None, noise_key: bytes | None = None) -> Audit:
    """Attacks a job with made-up data. It opens none of the job's files.

    Args:
        job: the job to attack.
        trials: how many games to play; by default, as many as a few seconds allow.
        noise_key: makes the audit repeatable.
    """
    key = noise_key or new_noise_key()
    plan = job.seeded(key).plan
    # No record could be dated in the late steps of a long horizon, so steps are made short.
    plan = replace(plan, steps=Steps("1970-01-01", "10ms", plan.steps.count))
    claim = plan.privacy.rho
    record, sources = worst_record(plan, job.sources)
    reads = _affordable_reads(plan, sources, record)
    steps = reads[0].steps
    if has_auto(plan):
        # Forcing the allowances changes the releases, so their reads are built again.
        plan = steered(plan, steps)
        reads = [Reads.at(each.release.budget.mechanism, steps) for each in plan.releases]
    releases = [each.release for each in plan.releases]

    # The exact change that each greedy unit makes.
    units = greedy_units(plan, sources, record, reads) + distinct_habits(plan, sources, record)
    attempts = [_attempt(plan, sources, record, unit, reads) for unit in units]

    # The games. Of units that cost about the same, the first has the fewest cells, and so allows
    # the most games.
    # A unit that breaks the claim is chosen before any that keeps to it.
    worst = max(attempts, key=lambda each: (not each.within(claim), round(each.rho / claim, 2)))
    values_a_game = sum(change.cells for change in worst.changes) * len(steps)
    games_a_stream = math.ceil((trials or _default_trials(claim, values_a_game)) / 2)
    targets = _targets(plan, sources, record, worst.unit, reads)
    errors = _wrong_guesses(targets, key, games_a_stream, sum(each.rho for each in worst.changes))

    # Lone keys and the drawn noise, which share one chance of a false alarm.
    discovering = [index for index, release in enumerate(releases) if release.sketch.discovers]
    alarm = EACH_ALARM / (1 + len(discovering))
    lone = []
    if discovering:
        by_unit = [counted_changes(plan, sources, unit.bursts + unit.shared) for unit in units]
        for index in discovering:
            changes = [by_release[index] for by_release in by_unit]
            lone.append(lone_keys(releases[index], changes, steps, plan.privacy, key, alarm))
    gap, gap_limit = noise_gap(releases, steps, key, alarm)
    played = 2 * games_a_stream
    records = check_other_records(job)
    return Audit(
        claim, record, attempts, worst, len(steps), played, errors, gap, gap_limit, lone, records
    )


def _affordable_reads(plan: Plan, sources: Sequence[Source], record: Record) -> list[Reads]:
    """Chooses the steps to read in each release: the more cells a record touches, the fewer."""
    events = events_of(plan, sources, [record], [0])
    cells = 0
    for each, updates in zip(plan.releases, events.updates, strict=True):
        touched, _ = each.release.sketch.touch(updates)
        cells += touched.size
    # A game draws one noisy value for each cell at each step that is read.
    most = min(max(_WORK // (_USUAL_TRIALS * max(cells, 1)), _FEWEST_READS), _MOST_READS)
    mechanisms = [each.release.budget.mechanism for each in plan.releases]
    return common_reads(mechanisms, most, last_protected_step(plan))


def _attempt(
    plan: Plan, sources: Sequence[Source], record: Record, unit: Greedy, reads: Sequence[Reads]
) -> Attempt:
    """Measures the exact change that a unit makes to each release's cells and looks."""
    targets = _targets(plan, sources, record, unit, reads)
    in_looks = cost_of_looks(plan, sources, _other_bursts(plan, record, unit), unit.bursts)
    pairs = zip(targets, in_looks, strict=True)
    return Attempt(unit, [replace(target.change, looks_rho=rho) for target, rho in pairs])


def _other_bursts(plan: Plan, record: Record, unit: Greedy) -> list[Burst]:
    """Returns the events that both streams have.

    These are a few bystanders' copies of the record, at step 1 and when the unit first arrives, and
    the unit's own events outside the periods that the budget protects together (`unit.shared`).
    """
    alike = [record | ({plan.unit: f"other {i}"} if plan.unit else {}) for i in range(_BYSTANDERS)]
    return [Burst(alike, 1, step, step) for step in (1, unit.bursts[0].arrives)] + unit.shared


def _wrong_guesses(targets: Sequence["_Target"], key: bytes, games: int, rho: float) -> int:
    """Plays `games` games on each of the two streams, and counts the attacker's wrong guesses.

    The attacker guesses that the unit is present if the score exceeds `rho`, the exact cost of its
    change. At that score both streams are equally likely.
    """
    errors = 0
    for present in (False, True):
        scores = np.zeros(games)
        for target in targets:
            scores += target.scores(key, present, games)
        errors += int(np.sum((scores > rho) != present))
    return errors


def _default_trials(rho: float, values_a_game: int) -> int:
    """Returns as many games as the work allows. A small rho needs more to stand out."""
    wanted = min(_CLOSE_TRIALS / min(2 * rho, 1), _MOST_TRIALS)
    return int(max(min(wanted, _WORK / max(values_a_game, 1)), _FEWEST_TRIALS))


def _targets(
    plan: Plan, sources: Sequence[Source], record: Record, unit: Greedy, reads: Sequence[Reads]
) -> list["_Target"]:
    """Builds the streams without and with the unit, and returns a target for each release."""
    others = _other_bursts(plan, record, unit)
    without = counted_changes(plan, sources, others)
    with_unit = counted_changes(plan, sources, others + unit.bursts)
    return [
        _Target(each.release, (without[index], with_unit[index]), reads[index])
        for index, each in enumerate(plan.releases)
    ]


class _Target:
    """One release under attack: the exact totals of both streams, in the cells where they differ.

    Args:
        release: the release.
        streams: its changes without and with the unit, as from `counted_changes`.
        reads: the steps at which the attacker reads it.
    """

    def __init__(self, release: Release, streams: Sequence[Ints], reads: Reads) -> None:
        self._release = release
        self._steps = reads.steps
        cells = np.unique(np.concatenate([touched for _, touched, _ in streams]))
        increments = np.zeros((2, len(reads.steps), len(cells)), np.int64)  # stream, read, cell
        for table, (steps, touched, amounts) in zip(increments, streams, strict=True):
            rows = np.searchsorted(reads.steps, steps)
            columns = np.searchsorted(cells, touched)
            seen = rows < len(reads.steps)  # a change after the last read never shows
            np.add.at(table, (rows[seen], columns[seen]), amounts[seen])
        totals = increments.cumsum(axis=1)
        # Keep only the cells in which the two streams differ at some step.
        self._totals = totals[:, :, np.any(totals[0] != totals[1], axis=0)]
        moved = (self._totals[1] - self._totals[0]).astype(float)
        # The unit's change, in coordinates where the noise is independent with variance 1. Half of
        # its squared norm is the rho that it costs.
        whitened = reads.whitener @ moved / release.scale
        self._weights = reads.whitener.T @ whitened / release.scale  # of the best linear test
        self.change = Change(
            release,
            cells=moved.shape[1],
            norm=float(np.linalg.norm(moved, axis=1).max()),
            rho=float(np.sum(whitened**2)) / 2,
        )

    def scores(self, key: bytes, present: bool, games: int) -> Floats:
        """Plays games on one stream, and returns each one's log-likelihood ratio, plus a constant.

        Every game has a copy of the cells at addresses of its own, and so its own noise.

        `present` chooses the stream that has the unit.
        """
        scores = np.zeros(games)
        width = self.change.cells
        if not width:
            return scores
        increments = np.diff(self._totals[int(present)], axis=0, prepend=0)
        changed = np.flatnonzero(increments.any(axis=1))
        games_a_batch = max(_STORE_CELLS // width, 1)
        for start in range(0, games, games_a_batch):
            batch = scores[start : start + games_a_batch]
            cells = np.arange(len(batch) * width)
            # The games with the unit are numbered after those without, so they share no noise.
            first_game = games + start if present else start
            store = CellStore(self._release, key, first_game * width, len(cells))
            for row in changed:
                amounts = np.tile(increments[row], len(batch))
                store.add(Deltas(self._steps[[row]], np.array([len(cells)]), cells, amounts))
            for step, without_unit, weights in zip(
                self._steps.tolist(), self._totals[0], self._weights, strict=True
            ):
                noisy = store.read(step, cells).reshape(-1, width)
                batch += np.einsum("ij,j", noisy - without_unit, weights)
        return scores
