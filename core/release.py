"""A release: one sketch, its budget, and so its noise."""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.noise.mechanism import ROUND_UP, Mechanism
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.randomness import derive
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.privacy.budget import Allowance, Budget
from fastgame_beam.core.privacy.precision import Exposure
from fastgame_beam.core.privacy.threshold import deviations_for, false_key_probability
from fastgame_beam.core.sketches.cell_map import MAX_CELLS
from fastgame_beam.core.sketches.linear import LAYOUTS, LinearSketch
from fastgame_beam.core.steps import Steps


@dataclass(frozen=True)
class Release:
    """With a `window` of w steps, answers are the change over the last w steps.

    With `resets`, they are the change since the period began. A release that discovers keys may
    publish one of count zero with probability `keys_delta`, if it waits for `deviations` of noise.
    With `calendar`, a window's steps vary, up to `window`. A release that has changed keeps the
    `purpose` that its noise key was derived for.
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
        """The factor on the mechanism's unit noise, in a counter's units."""
        return self.budget.scale(self.sketch.squared_sensitivity)

    @property
    def dropped_bits(self) -> int:
        """Low bits that noisy cells lose, under a thousandth of the noise.

        The sampler's finite precision can show only at the edges between published values, so
        there should be no more of those than accuracy needs.
        """
        return max(math.frexp(self.scale)[1] - 11, 0)

    @property
    def refresh_every(self) -> int:
        return self.sketch.refresh_every

    def exposure(self, unspent: float = math.inf) -> Exposure:
        """Of a unit that leaves at most `unspent` of this release's rho unused.

        The scale allows for all of a unit's events on the same cells, so each further cell that
        they spread to leaves some rho unused. Queries may change, so any cell may be read.
        """
        sketch, budget = self.sketch, self.budget
        if allowance := budget.allowance:
            # An event costs at least 1, unless it is charged by its amount.
            events = MAX_CELLS if sketch.charged_by_amount else int(allowance.norm**2 * ROUND_UP)
            cells = sketch.most_touched(max(min(events, MAX_CELLS), 1))
        else:
            further = unspent / budget.rho * budget.max_events / sketch.lightest
            most = sketch.most_touched(budget.max_events)
            cells = math.ceil(min(sketch.most_touched(1) + further, most))
        return Exposure(cells, budget.mechanism.rounding, self.scale, 2**self.dropped_bits)

    @property
    def noise_purpose(self) -> str:
        budget = self.budget
        shape = f"{self.sketch.cells} {self.sketch.squared_sensitivity}"
        spending = f"{budget.mechanism.identity} {budget.rho.hex()} {budget.weight}"
        return self.purpose or f"noise {shape} {spending} {self.name}"

    def noise_key(self, job_key: bytes) -> bytes:
        """This release's own key. No two releases, or two scales of one, share their noise."""
        return derive(job_key, self.noise_purpose)

    @property
    def subtracts(self) -> bool:
        """Whether an answer needs its cells' earlier values, so that queries must be standing."""
        return bool(self.window or self.resets)

    def since(self, steps: ArrayLike) -> Ints:
        """The step after which each step's answer starts to count."""
        if self.resets:
            return self.resets.start(steps)
        if self.calendar:
            return self.calendar[0].before(np.asarray(steps), self.calendar[1])
        return np.maximum(np.asarray(steps) - self.window, 0) * bool(self.window)

    def remembered(self, step: int) -> Sequence[int]:
        """The earlier steps whose totals the answers from this step on will subtract."""
        first = step - self.window if self.window else int(self.since(step))
        return range(max(first, 1), step if self.window else first + 1)

    def threshold(self, step: int) -> float:
        """The least noisy running count, in a counter's units, at which a key is published."""
        least = self.deviations * math.sqrt(float(self.covariance(step, step)))
        if (allowance := self.budget.allowance) and allowance.each_period:
            # The noise hides one period of a unit, but all its periods must not publish a key.
            least += allowance.events * self.sketch.reach * int(allowance.periods.number(step))
        return least + (1 + 2**self.dropped_bits * bool(self.dropped_bits)) / 2

    def with_threshold(self, epsilon: float) -> "Release":
        """Returns the release with the threshold that `keys_delta` pays for at this epsilon."""
        checks = self.budget.mechanism.horizon  # every candidate is checked at every step
        deviations = deviations_for(self.keys_delta, epsilon, self._most_keys_of_a_unit, checks)
        return replace(self, deviations=deviations)

    @property
    def false_key_probability(self) -> float:
        """Bounds the chance that one of a unit's keys is published while its count is zero."""
        checks = self.budget.mechanism.horizon
        return false_key_probability(self.deviations, self._most_keys_of_a_unit, checks)

    @property
    def _most_keys_of_a_unit(self) -> int:
        if self.budget.allowance:  # each key costs at least 1 of the squared allowance
            return max(int(self.budget.weight**2 * ROUND_UP), 1)
        return self.budget.max_events

    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        """Of a cell's noise at two steps; averaged over cells, where some of them lag."""
        lags = np.arange(self.refresh_every)
        earlier, later = np.asarray(earlier)[..., None], np.asarray(later)[..., None]
        read_later = np.maximum(later - lags, np.minimum(later, 1))
        read_earlier = earlier - (earlier - later + lags) % self.refresh_every
        read_earlier = np.maximum(read_earlier, np.minimum(earlier, 1))
        unit = self.budget.mechanism.covariance(read_earlier, read_later)
        return self.scale**2 * unit.mean(axis=-1)

    def variance(self, steps: ArrayLike, since: ArrayLike | None = None) -> Floats:
        """Of a cell's change between steps: by default, of what the release publishes."""
        if since is None and not self.subtracts:
            return self.covariance(steps, steps)
        since = self.since(steps) if since is None else since
        apart = self.covariance(steps, steps) + self.covariance(since, since)
        return np.maximum(apart - 2 * self.covariance(since, steps), 0)

    def windowed(self, steps: Steps, length: str | timedelta) -> "Release":
        """With a window. One as long as the horizon is the running total."""
        if (fixed := steps.length_of("window", length)) is not None:
            return replace(self, window=fixed if fixed < steps.count else 0)
        own = CalendarLength.parse(length, steps.timezone)
        assert own is not None
        calendar = Steps(**steps.describe()), own
        return replace(self, window=own.longest // steps.every_micros + 1, calendar=calendar)

    def with_fresh_noise(self) -> "Release":
        """If it publishes one step at a time, independent noise has the least error."""
        horizon = self.budget.mechanism.horizon
        if self.window != 1:
            return self
        noise = Stretches.repeating(FastGaMe(1), Periods.even(1, horizon), horizon)
        return replace(self, budget=replace(self.budget, mechanism=noise))

    def describe(self) -> dict[str, Any]:
        """Every public parameter, as JSON."""
        mechanism, allowance = self.budget.mechanism, self.budget.allowance
        unusual = {
            "allowance": allowance and allowance.describe(),
            "resets": self.resets and self.resets.runs,
            "keys_delta": self.keys_delta,
            "threshold_deviations": self.deviations,
            "window": self.calendar and [self.calendar[0].describe(), str(self.calendar[1])],
            "noise_purpose": self.purpose,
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
        } | {key: value for key, value in unusual.items() if value}

    @classmethod
    def from_description(cls, name: str, description: dict[str, Any]) -> "Release":
        """Rebuilds a release. Its sensitivity and scale are computed afresh, never read."""
        fields, allowance = dict(description["sketch"]), description.get("allowance")
        sketch = LAYOUTS[fields.pop("layout")].from_fields(fields)
        allowance = allowance and Allowance(
            **allowance | {"periods": Periods(allowance["periods"])}
        )
        noise = Mechanism.from_description(description["mechanism"])
        budget = Budget(noise, description["rho"], description["max_events"], allowance)
        resets = Periods(description["resets"]) if "resets" in description else None
        threshold = description.get("keys_delta", 0.0), description.get("threshold_deviations", 0.0)
        release = cls(name, sketch, budget, description["window_steps"], resets, *threshold)
        if window := description.get("window"):
            release = release.windowed(Steps(**window[0]), window[1])
        return replace(release, purpose=description.get("noise_purpose"))
