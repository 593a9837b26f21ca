"""A release: one sketch, its budget, and so its noise."""

import functools
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.noise.randomness import derive
from fastgame_beam.core.privacy.budget import MECHANISMS, Budget
from fastgame_beam.core.privacy.precision import Exposure
from fastgame_beam.core.sketches.linear import LAYOUTS, LinearSketch


@dataclass(frozen=True)
class Release:
    """With a `window` of w steps, answers are the change over the last w steps."""

    name: str
    sketch: LinearSketch
    budget: Budget
    window: int = 0

    def __post_init__(self) -> None:
        if self.budget.deviation(self.sketch.squared_sensitivity) > 2.0**self.sketch.noise_bits:
            raise FastGameError(
                "The noise would overflow the counters. Raise `rho` or this release's `share`, "
                "or lower `max_events`."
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
        further = unspent / budget.rho * budget.max_events / sketch.lightest
        cells = min(sketch.most_touched(1) + further, sketch.most_touched(budget.max_events))
        return Exposure(
            math.ceil(cells), budget.mechanism.rounding, self.scale, 2**self.dropped_bits
        )

    def noise_key(self, job_key: bytes) -> bytes:
        """This release's own key. No two releases, or two scales of one, share their noise."""
        budget, mechanism = self.budget, self.budget.mechanism
        shape = f"{self.sketch.cells} {self.sketch.squared_sensitivity}"
        spending = f"{mechanism.name} {mechanism.horizon} {budget.rho.hex()} {budget.max_events}"
        if mechanism.describe().get("calibration") == "paper":
            spending = f"paper {spending}"
        return derive(job_key, f"noise {shape} {spending} {self.name}")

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
        if since is None and not self.window:
            return self.covariance(steps, steps)
        since = np.maximum(np.asarray(steps) - self.window, 0) if since is None else since
        apart = self.covariance(steps, steps) + self.covariance(since, since)
        return np.maximum(apart - 2 * self.covariance(since, steps), 0)

    @property
    def worst_variance(self) -> float:
        """A window's is largest where it straddles the tree's halves, and a total's at the end."""
        horizon = self.budget.mechanism.horizon
        half = (1 << (horizon - 1).bit_length()) // 2
        return float(self.variance([max(half, self.window) + 1, horizon]).max())

    def describe(self) -> dict[str, Any]:
        """Every public parameter, as JSON."""
        mechanism = self.budget.mechanism
        return {
            "kind": self.sketch.kind,
            "rho": self.budget.rho,
            "max_events": self.budget.max_events,
            "window_steps": self.window,
            "mechanism": {"name": mechanism.name, **mechanism.describe()},
            "sketch": {"layout": self.sketch.layout, **asdict(self.sketch)},
            "cells": self.sketch.cells,
            "grid": self.sketch.grid,
            "time_sensitivity": mechanism.sensitivity,
            "squared_sensitivity": self.sketch.squared_sensitivity,
            "noise_scale": self.scale,
        }

    @classmethod
    def from_description(cls, name: str, description: dict[str, Any]) -> "Release":
        """Rebuilds a release. Its sensitivity and scale are computed afresh, never read."""
        mechanism, fields = dict(description["mechanism"]), dict(description["sketch"])
        sketch = LAYOUTS[fields.pop("layout")].from_fields(fields)
        noise = MECHANISMS[mechanism.pop("name")](**mechanism)
        budget = Budget(noise, description["rho"], description["max_events"])
        return cls(name, sketch, budget, description["window_steps"])
