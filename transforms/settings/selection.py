"""Applies a release's `select` and `min_count`, which say how its keys are discovered.

`build_plan` calls this for every release, whatever its kind, once its sketch and budget are chosen.

Under `keys: discover`, the keys are not listed in advance. A rare key could identify a person, so a
key is published only once its noisy count passes a threshold. `select` says whether that count runs
from the start or within each period of steps, and `min_count` adds a floor on the exact count.
"""

from dataclasses import replace
from typing import Any

from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.privacy.threshold import Selection
from fastgame_beam.core.release import Release
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.planning.unit import resets_for
from fastgame_beam.transforms.settings.job_settings import JobSettings, ReleaseSettings

MAX_MIN_COUNT = 10**9


def with_selection(
    planned: PlannedRelease, stated: ReleaseSettings, job: JobSettings
) -> PlannedRelease:
    """Returns the release with the selection that was asked for, or refuses it."""
    release = planned.release
    for key, value in (("select", stated.select), ("min_count", stated.min_count)):
        if value is not None and not release.sketch.discovers:
            with stated.blamed(key):
                raise FastGameError("applies only with `keys: discover`. Remove it.")
    if stated.min_count is not None:
        with stated.blamed("min_count"):
            min_count = whole_number("min_count", stated.min_count, 1, MAX_MIN_COUNT)
        release = replace(release, selection=Selection(min_count=min_count))
    if stated.select != "period":
        return replace(planned, release=release)
    # `windowed` leaves out events from before the start, which belong to no period.
    return replace(planned, release=_by_period(release, stated, job), windowed=True)


def _by_period(release: Release, stated: ReleaseSettings, job: JobSettings) -> Release:
    """Makes a release judge its keys in each period, and answer for no time before that period."""
    periods = resets_for(job.steps, job.privacy.unit, stated.per)
    if periods is None:
        with stated.blamed("select"):
            raise FastGameError("needs a period. Give this release one, such as `per: 1d`.")
    if stated.window is not None and job.steps.length_of("window", stated.window) != 1:
        with stated.blamed("window"):
            raise FastGameError(
                "must be one step under `select: period`, since counts are dropped when their "
                "period ends. Remove it, and each answer covers its period so far."
            )
    selection = replace(release.selection, periods=periods)
    return replace(release, selection=selection, resets=None if release.window else periods)


def fixed_selection(stated: ReleaseSettings) -> dict[str, Any]:
    """Returns those of the two settings that are not at their defaults.

    They cannot change once a step is published.
    """
    fixed: dict[str, Any] = {}
    if stated.select == "period":
        fixed["select"] = stated.select
    if stated.min_count not in (None, 1):
        fixed["min_count"] = stated.min_count
    return fixed
