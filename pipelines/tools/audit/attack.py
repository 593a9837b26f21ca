"""Tries to tell apart two made-up streams that differ by one unit.

The attacker sees the noisy running total of every cell that the unit changes. Answers, windows,
lagging joins and snapshots are all computed from such totals, so they reveal no more.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from fastgame_beam.core.cells.cell_store import CellStore
from fastgame_beam.core.cells.deltas import Deltas, spread
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.events import Events
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.release import Release
from fastgame_beam.core.steps import Steps
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.pipelines.tools.audit.worst_record import Record, events_of, worst_record
from fastgame_beam.pipelines.tools.audit.worst_steps import Reads, choose_reads
from fastgame_beam.transforms.inputs.unit_accounts import unit_limit
from fastgame_beam.transforms.planning.job_plan import Plan

FALSE_ALARM = 1e-6  # the most that a correct job's chance of failing can be

_WORK = 2**28  # noisy values drawn by default: a few seconds
_FEWEST_TRIALS, _USUAL_TRIALS, _CLOSE_TRIALS, _MOST_TRIALS = 200, 2500, 40_000, 10**7
_FEWEST_READS, _MOST_READS = 16, 1024
_STORE_CELLS = 2**14
_BYSTANDERS = 3
_ROUNDING = 1e-7  # of the measured loss, which comes from inverting a covariance


@dataclass(frozen=True)
class Change:
    """What the unit does to one release: to how many cells, by what L2 norm, and at what rho."""

    release: Release
    cells: int
    norm: float
    rho: float


@dataclass(frozen=True)
class Audit:
    """The unit sent `record` as `sent` events, inserting at `steps[0]` and deleting at any other.

    The attacker read `reads` steps, and guessed the wrong stream in `errors` of `trials` games.
    """

    claim: float
    record: Record
    steps: list[int]
    sent: int
    reads: int
    changes: list[Change]
    trials: int
    errors: int

    @property
    def measured(self) -> float:
        """The rho that the exact change costs, if the noise is as the releases describe it."""
        return math.fsum(change.rho for change in self.changes)

    @property
    def bound(self) -> float:
        """A lower confidence bound on rho, from the noise that was really drawn."""
        return rho_at_least(self.errors, self.trials)

    @property
    def passed(self) -> bool:
        return self.measured <= self.claim * (1 + _ROUNDING) and self.bound <= self.claim


def rho_at_least(errors: int, trials: int) -> float:
    """A bound that is wrong with probability `FALSE_ALARM` at most, given half the games a stream.

    Against the Gaussian mechanism with mu = sqrt(2 rho), no test errs in less than Phi(-mu / 2) of
    the games on average. Chernoff's bound gives the highest rate that the errors leave plausible.
    """
    seen = errors / trials
    low, high = seen, 0.5
    for _ in range(60 * (low < high)):
        rate = (low + high) / 2
        divergence = sum(p * math.log(p / q) for p, q in ((seen, rate), (1 - seen, 1 - rate)) if p)
        low, high = (rate, high) if trials * divergence < -math.log(FALSE_ALARM) else (low, rate)
    return 2 * NormalDist().inv_cdf(high) ** 2


def audit(job: Job, trials: int | None = None, noise_key: bytes | None = None) -> Audit:
    """Reads and writes no file. By default, plays as many games as a few seconds allow."""
    key = noise_key or new_noise_key()
    plan = job.seeded(key).plan
    # No record could be dated in the late steps of a long horizon, so steps are made short.
    plan = replace(plan, steps=Steps("1970-01-01", "10ms", plan.steps.count))
    record, sources = worst_record(plan, job.sources)
    updates = events_of(plan, sources, [record], [0]).updates
    cells = sum(
        each.release.sketch.touch(own)[0].size
        for each, own in zip(plan.releases, updates, strict=True)
    )
    most = min(max(_WORK // (_USUAL_TRIALS * max(cells, 1)), _FEWEST_READS), _MOST_READS)
    reads = choose_reads(plan.releases[0].release.budget.mechanism, most)
    _, steps = reads.worst(undone=plan.signed and plan.unit is not None)

    others, own = _streams(plan, sources, record, steps)
    without, with_unit = _limited(plan, others), _limited(plan, others + own)
    targets = [_Target(plan, i, without, with_unit, reads) for i in range(len(plan.releases))]
    games = -(-(trials or _default_trials(plan.privacy.rho, cells * len(reads.steps))) // 2)
    changes = [target.change for target in targets]
    threshold = sum(change.rho for change in changes)  # where both streams are equally likely
    errors = 0
    for present in (False, True):
        scores = np.zeros(games)
        for target in targets:
            scores += target.scores(key, present, games)
        errors += int(np.sum((scores > threshold) != present))
    sent = 1 if plan.unit is None else sum(map(len, own))
    return Audit(
        plan.privacy.rho, record, steps, sent, len(reads.steps), changes, 2 * games, errors
    )


def _default_trials(rho: float, values_a_game: int) -> int:
    """A small loss needs more games to stand out."""
    wanted = min(_CLOSE_TRIALS / min(2 * rho, 1), _MOST_TRIALS)
    return int(max(min(wanted, _WORK / max(values_a_game, 1)), _FEWEST_TRIALS))


def _streams(
    plan: Plan, sources: Sequence[Source], record: Record, steps: list[int]
) -> tuple[list[Events], list[Events]]:
    """Other units' events on the same cells, and the unit's own."""
    first, *later = (plan.steps.end(step - 1) for step in steps)
    alike = [record | ({plan.unit: f"other {i}"} if plan.unit else {}) for i in range(_BYSTANDERS)]
    others = [events_of(plan, sources, alike, [time] * len(alike)) for time in (0, first)]
    own = [events_of(plan, sources, [record], [first])]
    if plan.unit is not None:
        own += [events_of(plan, sources, [record], [time], sign=-1) for time in later]
        own.append(events_of(plan, sources, [record], [plan.steps.end(plan.steps.count) - 1]))
        copies = max(10_000, 2 * plan.max_events)
        own = [events.take(np.arange(len(events)).repeat(copies)) for events in own]
    return others, own


def _limited(plan: Plan, parts: list[Events]) -> list[Events]:
    """The events that count, admitted a step at a time by a limit that is saved in between."""
    if plan.unit is None:
        return parts
    limit, kept = unit_limit(plan), []
    for events in parts:
        limit.add(events)
    for step in np.unique(plan.steps.containing(np.concatenate([part.time for part in parts]))):
        kept += [events for events, _ in limit.admit(plan.steps.end(int(step)))]
        saved, limit = limit.dump(True), unit_limit(plan)
        limit.load(saved)
    return kept


class _Target:
    """One release under attack: the exact totals of both streams where they differ."""

    def __init__(
        self, plan: Plan, index: int, without: list[Events], with_unit: list[Events], reads: Reads
    ) -> None:
        self._release, self._steps = plan.releases[index].release, reads.steps
        changes = [_changes(plan, index, stream) for stream in (without, with_unit)]
        cells = np.unique(np.concatenate([own[1] for own in changes]))
        totals = np.zeros((2, len(reads.steps), len(cells)), np.int64)
        for total, (steps, touched, amounts) in zip(totals, changes, strict=True):
            places = np.searchsorted(reads.steps, steps), np.searchsorted(cells, touched)
            seen = places[0] < len(reads.steps)
            np.add.at(total, (places[0][seen], places[1][seen]), amounts[seen])
        totals = totals.cumsum(axis=1)
        self._totals = totals[:, :, np.any(totals[0] != totals[1], axis=0)]
        moved = (self._totals[1] - self._totals[0]).astype(float)
        self._weights = reads.precision @ moved / self._release.scale**2
        self.change = Change(
            self._release,
            moved.shape[1],
            float(np.linalg.norm(moved, axis=1).max()),
            float(np.sum(self._weights * moved)) / 2,
        )

    def scores(self, key: bytes, present: bool, games: int) -> Floats:
        """The log-likelihood ratio of each game, up to a constant.

        Every game has a copy of the cells at addresses of its own, and so its own noise.
        """
        scores, width = np.zeros(games), self.change.cells
        if not width:
            return scores
        increments = np.diff(self._totals[int(present)], axis=0, prepend=0)
        changed = np.flatnonzero(increments.any(axis=1))
        for start in range(0, games, together := max(_STORE_CELLS // width, 1)):
            own = scores[start : start + together]
            cells = np.arange(len(own) * width)
            store = CellStore(self._release, key, (present * games + start) * width, len(cells))
            for row in changed:
                amounts = np.tile(increments[row], len(own))
                store.add(Deltas(self._steps[[row]], np.array([len(cells)]), cells, amounts))
            for step, base, weights in zip(
                self._steps.tolist(), self._totals[0], self._weights, strict=True
            ):
                own += np.einsum("ij,j", store.read(step, cells).reshape(-1, width) - base, weights)
        return scores


def _changes(plan: Plan, index: int, stream: list[Events]) -> Ints:
    """The steps, cells and amounts of a release's changes, as three rows."""
    sketch, found = plan.releases[index].release.sketch, [np.empty((3, 0), np.int64)]
    for events in stream:
        steps, updates = events.signed_updates(index, plan.steps.containing(events.time))
        for _, deltas in spread(sketch, steps, updates, sketch.cells):
            of_change = np.repeat(deltas.steps, np.diff(deltas.ends, prepend=0))
            found.append(np.stack([of_change, deltas.cells, deltas.amounts]))
    return np.hstack(found)
