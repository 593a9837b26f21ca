"""Tries to tell apart two made-up streams that differ by one unit.

The attacker sees the noisy running total of every cell that the unit changes. Answers, windows,
lagging joins and snapshots are all computed from such totals, so they reveal no more.
"""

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
from fastgame_beam.pipelines.tools.audit.drawn_noise import noise_gap
from fastgame_beam.pipelines.tools.audit.greedy_units import Burst, Greedy, greedy_units
from fastgame_beam.pipelines.tools.audit.lone_keys import lone_keys
from fastgame_beam.pipelines.tools.audit.outcome import EACH_ALARM, Attempt, Audit, Change
from fastgame_beam.pipelines.tools.audit.streams import counted_changes
from fastgame_beam.pipelines.tools.audit.worst_record import Record, events_of, worst_record
from fastgame_beam.pipelines.tools.audit.worst_steps import Reads, common_reads
from fastgame_beam.transforms.planning.job_plan import Plan

_WORK = 2**28  # noisy values drawn by default: a few seconds
_FEWEST_TRIALS, _USUAL_TRIALS, _CLOSE_TRIALS, _MOST_TRIALS = 200, 2500, 40_000, 10**7
_FEWEST_READS, _MOST_READS = 16, 1024
_STORE_CELLS = 2**14
_BYSTANDERS = 3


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
    releases = [each.release for each in plan.releases]
    reads = common_reads([release.budget.mechanism for release in releases], most)
    steps, claim = reads[0].steps, plan.privacy.rho

    units = greedy_units(plan, sources, record, reads)
    attempts = [
        Attempt(unit, [target.change for target in _targets(plan, sources, record, unit, reads)])
        for unit in units
    ]
    # Of units that cost about the same, the first has the fewest cells, and so the most games.
    worst = max(attempts, key=lambda each: (not each.within(claim), round(each.rho / claim, 2)))
    targets = _targets(plan, sources, record, worst.unit, reads)
    values = sum(change.cells for change in worst.changes) * len(steps)
    games = -(-(trials or _default_trials(claim, values)) // 2)
    errors = 0
    for present in (False, True):
        scores = np.zeros(games)
        for target in targets:
            scores += target.scores(key, present, games)
        errors += int(np.sum((scores > worst.rho) != present))  # there, both are equally likely
    finders = [index for index, release in enumerate(releases) if release.sketch.discovers]
    alarm = EACH_ALARM / (1 + len(finders))
    alone = [counted_changes(plan, sources, unit.bursts + unit.shared) for unit in units if finders]
    lone = [
        lone_keys(releases[i], [own[i] for own in alone], steps, plan.privacy, key, alarm)
        for i in finders
    ]
    gap = noise_gap(releases, steps, key, alarm)
    return Audit(claim, record, attempts, worst, len(steps), 2 * games, errors, *gap, lone)


def _default_trials(rho: float, values_a_game: int) -> int:
    """A small loss needs more games to stand out."""
    wanted = min(_CLOSE_TRIALS / min(2 * rho, 1), _MOST_TRIALS)
    return int(max(min(wanted, _WORK / max(values_a_game, 1)), _FEWEST_TRIALS))


def _targets(
    plan: Plan, sources: Sequence[Source], record: Record, unit: Greedy, reads: Sequence[Reads]
) -> list["_Target"]:
    """Both streams also have other units' events on the same cells."""
    alike = [record | ({plan.unit: f"other {i}"} if plan.unit else {}) for i in range(_BYSTANDERS)]
    others = [Burst(alike, 1, step, step) for step in (1, unit.bursts[0].arrives)] + unit.shared
    streams = [counted_changes(plan, sources, own) for own in (others, others + unit.bursts)]
    return [
        _Target(each.release, changes, own)
        for each, own, *changes in zip(plan.releases, reads, *streams, strict=True)
    ]


class _Target:
    """One release under attack: the exact totals of both streams where they differ."""

    def __init__(self, release: Release, changes: Sequence[Ints], reads: Reads) -> None:
        self._release, self._steps = release, reads.steps
        cells = np.unique(np.concatenate([own[1] for own in changes]))
        totals = np.zeros((2, len(reads.steps), len(cells)), np.int64)
        for total, (steps, touched, amounts) in zip(totals, changes, strict=True):
            places = np.searchsorted(reads.steps, steps), np.searchsorted(cells, touched)
            seen = places[0] < len(reads.steps)
            np.add.at(total, (places[0][seen], places[1][seen]), amounts[seen])
        totals = totals.cumsum(axis=1)
        self._totals = totals[:, :, np.any(totals[0] != totals[1], axis=0)]
        moved = (self._totals[1] - self._totals[0]).astype(float)
        white = reads.whitener @ moved / release.scale
        self._weights = reads.whitener.T @ white / release.scale
        self.change = Change(
            self._release,
            moved.shape[1],
            float(np.linalg.norm(moved, axis=1).max()),
            float(np.sum(white**2)) / 2,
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
