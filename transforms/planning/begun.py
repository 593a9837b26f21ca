"""Matches a composite with the job that it may have begun, perhaps under an earlier version.

A new job's rho allows for finite precision, and a window of one step gets fresh noise. But that is
other noise, so a pipeline that may be going on from earlier Beam state, or repeating an earlier run
under its key, must keep what it had.
"""

import logging
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.outputs.output_folder import read_manifest
from fastgame_beam.transforms.planning.job_plan import Plan

_LOG = logging.getLogger(__name__)


def resolve_plan(plan: Plan, *, bounded: bool, keyed: bool) -> Plan:
    """The plan to run. Only an output folder can tell a new stream from a restored one."""
    fresh = plan.with_fresh_noise()
    discovers = any(each.release.sketch.discovers for each in plan.releases)  # needs a threshold
    if fresh == plan and not plan.privacy.from_epsilon and not discovers:
        return plan
    if plan.manifest()["format_version"] > 1:  # no earlier version could have run it
        plan = plan.fitted()
    elif (
        stored := _manifest(plan.output.path) if plan.output and not bounded else None
    ) is not None:
        plan = fresh if stored.get("format_version", 1) > 1 else plan
        plan = plan.at_rho(stored["rho"]) if stored and plan.has_budget_of(stored) else plan
    elif (plan.output or bounded) and not keyed:
        plan = plan.fitted()
    return plan


def check_unchanged(plan: Plan) -> None:
    """Refuses at launch what a stream's restored state would refuse only at its first event."""
    if not plan.output or "releases" not in (stored := _manifest(plan.output.path) or {}):
        return
    stated, had = (_lasting(each) for each in (plan.manifest(), stored))
    if changed := [part for part in stated | had if stated.get(part) != had.get(part)]:
        raise FastGameError(
            f"{plan.output.path} was begun with other settings for {' and '.join(changed)}. A "
            "composite cannot change once it has begun: only a job file can raise `count`, or add "
            "exact keys or releases. Put them back. A new pipeline needs an empty folder, and "
            "spends a new budget."
        )


def _lasting(manifest: dict[str, Any]) -> dict[str, Any]:
    return {"`steps`": manifest["steps"]} | {
        f"the release `{name}`": (own["sketch"], own.get("reads"))
        for name, own in manifest["releases"].items()
    }


def _manifest(path: str) -> dict[str, Any] | None:
    """Empty if only the workers can read the folder, and so the job may have begun."""
    try:
        return read_manifest(path)
    except Exception as error:  # each store's client has errors of its own
        _LOG.warning("Cannot tell whether the job in %s has begun: %s", path, error)
        return {}
