"""A release: one published statistic, with the counters and the budget that fix its noise.

Adding noise, stating the guarantee and drawing error bars all take their numbers from this class,
so they cannot disagree.

A sketch is an array of integer cells that events add to. Planning builds a `Release` for each
statistic of a job. The cell store asks it how much noise to add, and the estimators and the reader
ask it for the noise's covariance. Everything here is a public parameter.

Noise is always added to running totals. A window or a period that resets is post-processing: it
subtracts an earlier noisy total from the present one.

A *person* below is the privacy unit, whatever the job protects. Their contribution is bounded by a
number of events, or by an *allowance*, a bound that is renewed in each period of steps. A *count*
is the integer 1 of a cell: one event, or for a sum `sketch.grid` of the summed value.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.changed_bounds import sketch_from_fields
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.noise.mechanism import ROUND_UP, Mechanism, Rounding
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.randomness import derive
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.privacy.allowance_schedule import Allowance, Schedule
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.privacy.precision import Exposure
from fastgame_beam.core.privacy.threshold import (
    Selection,
    deviations_for,
    false_key_probability,
    most_keys,
)
from fastgame_beam.core.sketches.cell_map import MAX_CELLS
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.steps import Steps

# The values of `Release.kept_bits`.
FINE_BITS = 11
COARSE_BITS = 7  # for renewed budgets and `allowance: auto`, where precision costs more
# The range of `allowance: auto`, in events. A person can send its square in discovered keys.
_MOST_CHOSEN = 2.0**20
_MOST_CHOSEN_FOR_DISCOVERY = 2.0**6
_LEAST_CHOSEN_FOR_SUMS = 2.0**-16


@dataclass(frozen=True)
class Release:
    """One statistic of a job, as it is published at every step.

    Attributes:
        name: what the user calls it.
        sketch: its cells.
        budget: its share of rho, its bound on one person, and its mechanism.
        window: answers cover this many of the latest steps; 0 for running totals.
        resets: answers cover only the current one of these periods.
        keys_delta: for discovered keys, the part of the job's delta that pays for the threshold.
        deviations: that threshold, in standard deviations of the noise.
        calendar: for a window such as a month, the job's steps and the window's length. The number
            of steps then varies, and `window` is the most.
        purpose: the text that its noise key was first derived from, kept if its settings have
            changed since, so that the key stays the same.
        kept_bits: a noisy cell is rounded so that about this many bits of its noise are left.
        selection: for discovered keys, how they are judged against the threshold.
    """

    name: str
    sketch: LinearSketch
    budget: Budget
    window: int = 0
    resets: Periods | None = None
    keys_delta: float = 0.0
    deviations: float = 0.0
    calendar: tuple[Steps, CalendarLength] | None = None
    purpose: str | None = None
    kept_bits: int = FINE_BITS
    selection: Selection = field(default_factory=Selection)

    def __post_init__(self) -> None:
        if self.budget.deviation(self.sketch.squared_sensitivity) > 2.0**self.sketch.noise_bits:
            raise FastGameError(
                "The noise would overflow the counters. Raise `rho` or this release's `share`, "
                "or lower the unit's limit."
            )
        if self.window and self.refresh_every > 1:
            raise FastGameError(
                "A `window` reads every bucket at every step. Drop `refresh_every`."
            )

    @functools.cached_property
    def scale(self) -> float:
        """The factor on the mechanism's unscaled noise, in counts."""
        return self.budget.scale(self.sketch.squared_sensitivity)

    def dropped_bits_at(self, step: int) -> int:
        """Returns how many low bits are rounded off a noisy cell: a small part of the noise.

        The sampler's finite precision can show only at the edges between published values, so
        there should be no more of those than accuracy needs.
        """
        if self.budget.allowance_varies:
            return int(self._dropped_bits(step))
        return max(math.frexp(self.scale)[1] - self.kept_bits, 0)

    def _dropped_bits(self, steps: ArrayLike) -> Ints:
        """`dropped_bits_at` for many steps, each of which has its own period's scale."""
        first_steps, factors = np.array(Stretches.of(self.budget.mechanism).factors).T
        in_force = first_steps.searchsorted(np.maximum(steps, 1), "right") - 1
        _, exponents = np.frexp(self.scale * factors[in_force])
        return np.maximum(exponents.astype(np.int64) - self.kept_bits, 0)

    def with_chosen(self, chosen: Schedule) -> "Release":
        """Returns the release with all the allowances that `allowance: auto` has chosen so far.

        The limit, the noise and the error bars all follow. Whatever handles a step must have the
        choice for that step's period, or the noise would not match what the limit let through.

        Raises:
            ValueError: if a choice is out of order, too large, or too far under an earlier one.
        """
        allowance = self.budget.allowance
        if not (allowance and allowance.auto):
            raise ValueError(f"The allowance of `{self.name}` is not `auto`.")
        chosen = tuple((int(period), float(events)) for period, events in chosen)
        earliest = allowance.auto.first_period
        peak = 0.0
        for period, events in chosen:
            # The floor of `range_after` serves accuracy. Privacy rests on these limits.
            fell_too_far = events < max(peak, self._stated_peak) / allowance.auto.most_fall
            in_range = 0 < events <= self.most_allowance and not fell_too_far
            if not (earliest <= period < allowance.periods.count and in_range):
                raise ValueError(f"`{self.name}` cannot have {events} from period {period}.")
            earliest = period + 1
            peak = max(peak, events)
        budget = replace(self.budget, allowance=replace(allowance, chosen=chosen))
        return replace(self, budget=budget)

    def range_after(self, peak: float) -> tuple[float, float]:
        """Returns the least and the most that `auto` may choose next, in events.

        `peak` is the largest allowance that it has chosen so far, or 0.
        """
        allowance = self.budget.allowance
        assert allowance is not None
        assert allowance.auto is not None
        # A sum's event can be cut to fit any allowance, but a count's is kept or dropped whole.
        floor = _LEAST_CHOSEN_FOR_SUMS
        if not self.sketch.charged_by_amount:  # one event must fit a term's first period
            floor = ROUND_UP / math.sqrt(allowance.head_start or allowance.worth(0))
        least = max(floor, max(peak, self._stated_peak) / allowance.auto.most_fall)
        return least, max(self.most_allowance, least)

    @property
    def _stated_peak(self) -> float:
        """The largest allowance that the operator has set, or 0 if there never was one."""
        allowance = self.budget.allowance
        if not allowance or (allowance.auto and allowance.auto.first_period == 0):
            return 0.0
        return max([allowance.events, *(events for _, events in allowance.changes)])

    @functools.cached_property
    def most_allowance(self) -> float:
        """The largest allowance that any period can have, in events, whatever `auto` chooses."""
        allowance = self.budget.allowance
        if not (allowance and allowance.auto):
            return self._stated_peak
        unscaled = Stretches.of(self.budget.mechanism).scaled(((1, 1.0),))
        horizon = unscaled.horizon
        deviation = self.scale * math.sqrt(float(unscaled.covariance(horizon, horizon)))
        fits_counters = allowance.events * 2.0 ** (self.sketch.noise_bits - 1) / deviation
        ceiling = _MOST_CHOSEN_FOR_DISCOVERY if self.sketch.discovers else _MOST_CHOSEN
        # A power of two, so that it does not depend on a machine's last bits.
        return max(min(2.0 ** math.floor(math.log2(fits_counters)), ceiling), self._stated_peak, 1)

    @property
    def refresh_every(self) -> int:
        """The steps between two reads of a cell. It is 1, except in a join that reads in turns."""
        return self.sketch.refresh_every

    def exposure(self, unspent: float = math.inf) -> Exposure:
        """Returns the cells that one person can change, for the bound on finite precision.

        Queries may change, so any of those cells may be read at any step.

        Args:
            unspent: covers only people who leave at most this much of the release's rho unused.
                The scale allows for all of a person's events on the same cells, so each further
                cell that they spread to leaves some unused.
        """
        sketch = self.sketch
        budget = self.budget
        if allowance := budget.allowance:
            # An event costs at least 1 / a_p^2 periods' worth, unless it is charged by its amount.
            norm = self.most_allowance * math.sqrt(allowance.protected_periods)
            events = MAX_CELLS if sketch.charged_by_amount else int(norm**2 * ROUND_UP)
            cells = sketch.most_touched(max(min(events, MAX_CELLS), 1))
        else:
            further = unspent / budget.rho * budget.max_events / sketch.lightest
            most = sketch.most_touched(budget.max_events)
            cells = math.ceil(min(sketch.most_touched(1) + further, most))
        # The cost grows with the bins to a unit of noise, so the period with the most covers all.
        if allowance and allowance.auto:
            return Exposure(cells, self._rounding, 2.0**self.kept_bits, 1)
        scales = [
            (self.scale * factor, 2 ** self.dropped_bits_at(step))
            for step, factor in Stretches.of(budget.mechanism).factors
        ]
        scale, bin_width = max(scales, key=lambda pair: pair[0] / pair[1])
        return Exposure(cells, self._rounding, scale, bin_width)

    @property
    def _rounding(self) -> Rounding:
        """The error terms of one cell over its life."""
        if not self.selection.periods:
            return self.budget.rounding
        # Such a cell lives for one period, and carries no noise of earlier ones.
        even = Stretches.of(self.budget.mechanism).scaled(((1, 1.0),))
        longest_stretch = max(each.rounding.reads for each in even.mechanisms)
        return replace(even.rounding, reads=max(self.selection.periods.longest, longest_stretch))

    @property
    def noise_purpose(self) -> str:
        """The text from which the noise key is derived. Stored noise needs it to stay the same."""
        budget = self.budget
        shape = f"{self.sketch.cells} {self.sketch.squared_sensitivity}"
        spending = f"{budget.mechanism.identity} {budget.rho.hex()} {budget.weight}"
        if budget.allowance and budget.allowance.auto:
            spending += " auto"
        return self.purpose or f"noise {shape} {spending} {self.name}"

    def noise_key(self, job_key: bytes) -> bytes:
        """Derives this release's own key. No two releases, or scales of one, share their noise."""
        return derive(job_key, self.noise_purpose)

    @property
    def subtracts(self) -> bool:
        """Whether an answer needs its cells' earlier values, so queries must be set beforehand."""
        return bool(self.window or self.resets)

    def since(self, steps: ArrayLike) -> Ints:
        """Returns, for each step, the earlier one whose totals its answer subtracts, or 0."""
        if self.sketch.recounts:  # each step's cells hold that step's whole answer
            return np.maximum(np.asarray(steps) - 1, 0)
        return self.window_start(steps)

    def window_start(self, steps: ArrayLike) -> Ints:
        """Returns, for each step, the last step before those that its answer covers, or 0."""
        if self.resets:
            return self.resets.start(steps)
        if self.calendar:
            job_steps, length = self.calendar
            return job_steps.before(np.asarray(steps), length)
        if self.window:
            return np.maximum(np.asarray(steps) - self.window, 0)
        return np.zeros_like(steps)

    def remembered(self, step: int) -> Sequence[int]:
        """Returns the earlier steps whose totals the answers from this step on will subtract."""
        if self.window:
            return range(max(step - self.window, 1), step)
        since = int(self.since(step))
        return range(max(since, 1), since + 1)

    def threshold(self, step: int) -> float:
        """Returns the least noisy total, in counts, that publishes a key."""
        reach = self.sketch.reach  # one event's count
        stddev = math.sqrt(float(self.variance(step, self.selection.since(step)))) / reach
        least = self.selection.least_count(self.budget, step, self.deviations, stddev) * reach
        dropped = self.dropped_bits_at(step)
        most_rounding = (1 + 2**dropped) / 2 if dropped else 1 / 2
        return least + most_rounding

    def with_threshold(self, epsilon: float) -> "Release":
        """Returns the release with the threshold that `keys_delta` pays for at this epsilon."""
        checks = self.selection.checks(self.budget)
        deviations = deviations_for(self.keys_delta, epsilon, most_keys(self.budget), checks)
        return replace(self, deviations=deviations)

    @property
    def false_key_probability(self) -> float:
        """Bounds the chance that one of a person's keys is published while its count is zero."""
        checks = self.selection.checks(self.budget)
        return false_key_probability(self.deviations, most_keys(self.budget), checks)

    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        """Returns the covariance of a cell's noise at two steps, in squared counts.

        With `refresh_every`, a cell shows its latest read, so this averages over the cells' lags.
        """
        # For each lag, find the step of the cell's latest read by `later` and by `earlier`. Every
        # cell is read at step 1, and step 0 stays 0.
        lags = np.arange(self.refresh_every)
        earlier = np.asarray(earlier)[..., None]
        later = np.asarray(later)[..., None]
        read_later = np.maximum(later - lags, np.minimum(later, 1))
        read_earlier = earlier - (earlier - later + lags) % self.refresh_every
        read_earlier = np.maximum(read_earlier, np.minimum(earlier, 1))
        unit = self.budget.mechanism.covariance(read_earlier, read_later)
        covariance: Floats = self.scale**2 * unit.mean(axis=-1)
        if self.budget.allowance_varies:
            # After an allowance falls, an earlier total's rounding shows beside the new noise.
            is_same_read = (earlier == later)[..., 0]
            return covariance + is_same_read * self._rounding_variance(later[..., 0])
        return covariance

    def _rounding_variance(self, steps: ArrayLike) -> Floats:
        """Returns the variance that dropping bits adds to the totals of steps. Step 0 has none."""
        return np.where(np.asarray(steps) > 0, (4.0 ** self._dropped_bits(steps) - 1) / 12, 0.0)

    def variance(self, steps: ArrayLike, since: ArrayLike | None = None) -> Floats:
        """Returns the variance of a cell's noisy change from step `since` to each of `steps`.

        By default, `since` is the step that the published answer subtracts, if there is one.
        """
        if since is None and not self.subtracts:
            return self.covariance(steps, steps)
        since = self.since(steps) if since is None else since
        apart = self.covariance(steps, steps) + self.covariance(since, since)
        if self.selection.periods and self.budget.allowance_varies:
            # Such cells start from nothing in each period, and subtract no rounded total.
            is_start = since == self.selection.periods.start(steps)
            apart = apart - is_start * self._rounding_variance(since)
        return np.maximum(apart - 2 * self.covariance(since, steps), 0)

    def windowed(self, steps: Steps, length: str | timedelta) -> "Release":
        """Returns the release with a window. One as long as the horizon is the running total."""
        fixed_steps = steps.length_of("window", length)
        if fixed_steps is not None:
            is_total = fixed_steps >= steps.count and not self.sketch.once_per_unit
            return replace(self, window=0 if is_total else fixed_steps)
        on_calendar = CalendarLength.parse(length, steps.timezone)
        assert on_calendar is not None
        most_steps = on_calendar.longest // steps.every_micros + 1
        return replace(self, window=most_steps, calendar=(Steps(**steps.describe()), on_calendar))

    def with_fresh_noise(self) -> "Release":
        """Gives a window of one step independent noise at each step, which has the least error."""
        if self.window != 1 and not self.sketch.recounts:
            return self
        horizon = self.budget.mechanism.horizon
        noise = Stretches.repeating(FastGaMe(1), Periods.even(1, horizon), horizon)
        return replace(self, budget=replace(self.budget, mechanism=noise))

    def describe(self) -> dict[str, Any]:
        """Returns every public parameter, as JSON for the manifest."""
        mechanism = self.budget.mechanism
        allowance = self.budget.allowance
        only_if_set = {
            "allowance": allowance and allowance.describe(),
            "resets": self.resets and self.resets.runs,
            "keys_delta": self.keys_delta,
            "threshold_deviations": self.deviations,
            "window": self.calendar and [self.calendar[0].describe(), str(self.calendar[1])],
            "noise_purpose": self.purpose,
            "selection": self.selection.describe(),
            "kept_bits": self.kept_bits if self.kept_bits != FINE_BITS else None,
        }
        return {
            "kind": self.sketch.kind,
            "rho": self.budget.rho,
            "max_events": self.budget.max_events,
            "window_steps": self.window,
            "mechanism": mechanism.description,
            "sketch": {"layout": self.sketch.layout, **asdict(self.sketch)},
            "cells": self.sketch.cells,
            "grid": self.sketch.grid,
            "time_sensitivity": mechanism.sensitivity,
            "squared_sensitivity": self.sketch.squared_sensitivity,
            "noise_scale": self.scale,
        } | {key: value for key, value in only_if_set.items() if value}

    @classmethod
    def from_description(cls, name: str, description: dict[str, Any]) -> "Release":
        """Rebuilds a release. Its sensitivity and scale are computed afresh, never read."""
        sketch = sketch_from_fields(description["sketch"])
        allowance = None
        if stored := description.get("allowance"):
            allowance = Allowance.from_description(stored)
        noise = Mechanism.from_description(description["mechanism"])
        release = cls(
            name,
            sketch,
            Budget(noise, description["rho"], description["max_events"], allowance),
            window=description["window_steps"],
            resets=Periods(description["resets"]) if "resets" in description else None,
            keys_delta=description.get("keys_delta", 0.0),
            deviations=description.get("threshold_deviations", 0.0),
            purpose=description.get("noise_purpose"),
            kept_bits=description.get("kept_bits", FINE_BITS),
            selection=Selection.from_description(description.get("selection", {})),
        )
        if calendar := description.get("window"):
            steps, length = calendar
            release = release.windowed(Steps(**steps), length)
        return release
