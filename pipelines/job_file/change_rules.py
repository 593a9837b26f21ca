"""Decides whether a job that has begun may take the edits in its file. docs/changes.md lists them.

A job's noise is sized once, for its first settings. An edit such as a larger budget or one more
statistic could otherwise publish more than the stated privacy guarantee covers.

`run` and `check` learn how the job began from its last commit, and `plan` and `evaluate` from its
last manifest. All four then come here, so they agree. Refusals depend on settings alone.

A *commit* is a run's secret saved state, and a *manifest* is the public file of its settings. A
*release* is one statistic, which is *retired* once it is removed from the file. Its *share* is its
fraction of the budget, rho, and the *reserve* is budget set aside for later releases. An
*allowance* limits what one person adds in each period. A *term* is the time that one budget covers,
which `protect` sets. `job.fixed` holds the recorded settings, by dotted name.
"""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.guarantee import thresholds_hold
from fastgame_beam.core.steps import Steps, now_micros
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.job_file.recorded_settings import (
    SHARED_INPUTS,
    WINDOW_QUERIES,
    Record,
)
from fastgame_beam.transforms.planning.allowance_changes import bounds_may_change
from fastgame_beam.transforms.planning.changes import as_stored
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.timing import how_to_go_on

Manifest = dict[str, Any]

_DIFFERENCES_SHOWN = 3
_NOTABLE_RISE = 1.05  # in epsilon, which a change of allowance must not cause unasked
_RUNS_ON = {"files": "on files", "kafka": "on Kafka", "stream": "as a stream"}


@dataclass(frozen=True)
class BegunJob:
    """The manifest and the settings of a job's last run.

    Attributes:
        manifest: the last one, with the noise and the shapes in use.
        settings: the recorded settings by dotted name, with those of retired releases too.
        runs_on: "files", "kafka" (in batch runs) or "stream".
    """

    manifest: Manifest
    settings: Record
    runs_on: str

    @classmethod
    def from_manifest(cls, manifest: Manifest) -> "BegunJob | None":
        """None if the manifest does not record the job file, as formats 1 and 2 need not."""
        if "job_file" not in manifest:
            return None
        settings = dict(manifest["job_file"]["settings"])
        # A manifest stores each list of keys with its release's sketch, and not among the settings.
        for name, release in manifest["releases"].items():
            if "keys" in release["sketch"]:
                settings[f"releases.{name}.keys"] = sorted(release["sketch"]["keys"])
        return cls(manifest, settings, manifest["job_file"]["runs_on"])


def check_changes(job: Job, begun: BegunJob) -> None:
    """Refuses an edit that the job's noise, budget or saved state cannot take."""
    if job.runs_on != begun.runs_on:
        raise FastGameError(
            f"This job began {_RUNS_ON[begun.runs_on]}, and its counters cannot move to a job that "
            f"runs {_RUNS_ON[job.runs_on]}. Put the input back."
        )
    differences = check_release_names(job, begun.manifest) or _changed_settings(job, begun)
    refuse_differences(job, differences + _changed_inputs(job, begun))
    _check_reserve(begun.settings | job.fixed)


def continue_job(job: Job, begun: BegunJob, first: int, released: int) -> Job:
    """Applies edits that `check_changes` has passed, and keeps the job's stored noise.

    New keys and releases count from step `first`, and removed releases end at step `released`.
    """
    job = job.continue_from(begun.manifest, first, released)
    plan = job.plan
    releases = [each.release for each in plan.releases]
    if _changes_noise(job, begun.manifest) and not thresholds_hold(
        plan.privacy, releases, plan.edition
    ):
        raise FastGameError(
            "This change would raise epsilon past what the threshold for discovered keys allows "
            "for. Put it back."
        )
    # A retired release's settings stay on record, since its budget is not refunded.
    return replace(job, fixed=begun.settings | job.fixed)


def weaker_guarantee(job: Job, manifest: Manifest) -> str | None:
    """Returns a warning if an edited job gives less privacy than its file asks for, or else None.

    There are two ways. A job that began with one budget for all time (`protect: all`) may now spend
    it again in each term. Or more steps, more releases or another allowance may raise the small
    part of epsilon and delta that pays for finite-precision arithmetic, while the noise stays the
    same.
    """
    if not _changes_noise(job, manifest):
        return None
    stored = as_stored(job.plan, manifest)
    return _further_terms(job, stored) or _cost_in_precision(job.plan, stored)


def _further_terms(job: Job, stored: Plan) -> str | None:
    """Says so if a job that protected all time gets terms, or more terms than it had."""
    unit = job.plan.limit
    if not (unit and stored.limit) or unit.protect == "all":
        return None
    still_asks_for_all = job.fixed["privacy.unit.protect"] == "all"
    gains_terms = job.plan.terms > stored.terms
    if stored.limit.protect != "all" and not (still_asks_for_all and gains_terms):
        return None
    return (
        f"This job began with `protect: all`, and its budget lasts for one term of "
        f"{unit.term_length(job.plan.steps)}. Each further term spends it again, so it would "
        f"promise this: {job.plan.guarantee()} To go on, pass `--accept-guarantee` once."
    )


def _cost_in_precision(plan: Plan, stored: Plan) -> str | None:
    """Returns a warning if the edits raise epsilon or delta past what was stored and asked for."""
    asked = plan.privacy
    varies = any(each.release.budget.allowance_varies for each in plan.releases)
    if not (asked.from_epsilon or varies):
        return None
    was, now = stored.statement(), plan.statement()
    most_epsilon = asked.epsilon if asked.from_epsilon else was["epsilon"] * _NOTABLE_RISE
    epsilon_holds = now["epsilon"] <= max(was["epsilon"], most_epsilon)
    delta_holds = now["delta"] <= max(was["delta"], asked.delta)
    if epsilon_holds and delta_holds:
        return None
    cheaper = "Fewer steps, or a smaller change of allowance," if varies else "Fewer steps"
    return (
        f"With finite precision counted, this change takes the guarantee from epsilon = "
        f"{was['epsilon']:g} and delta = {was['delta']:g} to {now['epsilon']:g} and "
        f"{now['delta']:g}. {cheaper} cost less. To go on, pass `--accept-guarantee` once."
    )


def first_step_not_begun(steps: Steps) -> int:
    """Returns the first step that starts after now. Only future-dated events of it can be read."""
    # Adding 1 would give the step that is in progress.
    return steps.ended_by(now_micros()) + 2


def check_steps_left(job: Job, first: int, *, waits: bool) -> None:
    """Refuses new keys or releases that would count from past the last step.

    `waits` says that they could have counted earlier, if the input could be read again.
    """
    if first <= job.plan.steps.count:
        return
    message = (
        f"New keys, releases and wider bounds could count from step {first:,}, but the last is "
        f"{job.plan.steps.count:,}. {how_to_go_on(job.plan)}"
    )
    if waits:
        message += (
            " They wait for a step that has not begun, unless no file was moved or removed, "
            "and this version read each with today's `input` settings."
        )
    raise FastGameError(message)


def check_release_names(job: Job, manifest: Manifest) -> list[str]:
    """Refuses a retired release. Returns a phrase for each new one that has no budget."""
    unfunded = []
    for name in sorted(_release_names(job)):
        if "last_step" in manifest["releases"].get(name, {}):
            raise FastGameError(f"`{name}` was retired, and cannot come back. Use another name.")
        if name not in manifest["releases"] and not job.fixed[f"releases.{name}.from_reserve"]:
            unfunded.append(f"`releases.{name}` was added with no `from_reserve`")
    return unfunded


def refuse_differences(job: Job, differences: list[str]) -> None:
    if differences:
        raise FastGameError(
            f"The job differs from the one that made {job.state}: "
            f"{'; '.join(differences[:_DIFFERENCES_SHOWN])}. Its noise and budget were set for the "
            "first. Put that back, or start a new job in new folders, which spends a new budget. "
            "docs/changes.md lists what may change."
        )


def may_become(key: str, was: Any, now: Any) -> bool:
    """Whether a recorded setting may go from one value to another."""
    if key == "steps.count":  # None is a job with no end
        return now is None or (was is not None and now >= was)
    # `planning/allowance_changes.py` refuses those of these changes that the noise cannot take.
    if key == "privacy.unit.allowance":
        # The amount may change, but an allowance cannot be added or removed.
        return (was is None) == (now is None)
    if key == "privacy.unit.protect":
        return bool(was == now) or (was == "all" and now is not None)
    if key == "privacy.unit" and isinstance(was, dict) and isinstance(now, dict):
        return all(may_become(f"{key}.{each}", was.get(each), now.get(each)) for each in was | now)
    if key.startswith("releases.") and key.count(".") > 1 and key.endswith(".allowance"):
        return True
    if key == "input.id":
        return True
    if key == "input.screened":  # a stream's stage that drops late or repeated events
        # The stage has state in Beam, so it may be added but never removed.
        return bool(now) or not was
    if key.endswith(f".{WINDOW_QUERIES}") and now is None:
        return True  # format 1 recorded these for more releases than later formats do
    if key.endswith(".keys") and isinstance(was, list) and isinstance(now, list):
        return set(was) <= set(now)
    return bool(was == now)


def _changes_noise(job: Job, manifest: Manifest) -> bool:
    return job.plan.digest() != as_stored(job.plan, manifest).digest()


def _release_names(job: Job) -> set[str]:
    return {each.release.name for each in job.plan.releases}


def _changed_settings(job: Job, begun: BegunJob) -> list[str]:
    """A phrase for each recorded setting that changed in a way that it may not."""
    was, now = begun.settings, job.fixed
    names, begun_names = _release_names(job), set(begun.manifest["releases"])
    added_or_gone = tuple(f"releases.{name}." for name in names ^ begun_names)
    shares_rescaled = bool(begun_names - names) and _shares_in_proportion(was, now)
    # Settings that are not compared here: `_changed_inputs` checks the first, and the rest are
    # bounds on values that may change.
    free = {SHARED_INPUTS} | {
        f"releases.{each.release.name}.value"
        for each in job.plan.releases
        if bounds_may_change(each.release)
    }
    differences = []
    for key in was | now:
        if key in free or (shares_rescaled and key.endswith(".share")):
            continue
        if key.startswith(added_or_gone) and (key in was) != (key in now):
            continue
        before, after = was.get(key), now.get(key)
        if not may_become(key, before, after):
            differences.append(f"`{key}` changed from {_shown(before)} to {_shown(after)}")
    return differences


def _shown(value: Any) -> str:
    return "unset" if value is None else f"{json.dumps(value):.80}"


def _shares_in_proportion(was: Record, now: Record) -> bool:
    """Whether the remaining releases' shares all changed by one factor.

    Retiring a release does that: it changes the others' fractions, and not their rho.
    """
    keys = [key for key, share in now.items() if key.endswith(".share") and share]
    if not all(was.get(key) for key in keys):
        return False
    ratios = [now[key] / was[key] for key in keys]
    return all(math.isclose(ratio, ratios[0], rel_tol=1e-9) for ratio in ratios)


def _changed_inputs(job: Job, begun: BegunJob) -> list[str]:
    """Saved state says how far each input was read, so releases cannot move between inputs."""
    lasting = _release_names(job) & set(begun.manifest["releases"])

    def lasting_feeds(inputs: list[list[str]]) -> list[list[str]]:
        # A feed's label is its release's name, which for a join may go on with " (right)".
        kept = ([feed for feed in feeds if feed.partition(" ")[0] in lasting] for feeds in inputs)
        return sorted(kept)

    was, now = lasting_feeds(begun.settings[SHARED_INPUTS]), lasting_feeds(job.fixed[SHARED_INPUTS])
    if [feeds for feeds in was if feeds] != [feeds for feeds in now if feeds]:
        return [f"`{SHARED_INPUTS}` changed"]
    if job.live and not (all(was) and all(now)):
        return ["an input of a stream was added or removed"]
    return []


def _check_reserve(settings: Record) -> None:
    """Refuses releases that together take more rho than `privacy.reserve` set aside."""
    reserve = settings.get("privacy.reserve") or 0
    taken = math.fsum(part or 0 for key, part in settings.items() if key.endswith(".from_reserve"))
    if taken > reserve * (1 + 1e-12):
        raise FastGameError(
            f"The releases, retired ones included, would take {taken:g} of rho from a "
            f"`privacy.reserve` of {reserve:g}. Lower the new one's `from_reserve`."
        )
