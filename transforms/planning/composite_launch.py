"""Chooses a composite's edition, noise and rho when it is applied to its input.

A job file's state folder says whether the job has begun. A composite has none: its pipeline may be
going on from Beam state that an earlier release wrote, or repeating an earlier run under the same
`key_file`. Either must keep the rules and the noise that it had. So a composite gets those of a new
job only where it is known to be new, or where its `edition` argument says so.

A *composite* is one of this library's Beam transforms, such as `PrivateCounts`. An *edition* is a
version of the rules for reading input and for noise, and *rho* is the privacy budget. Under other
rules, a person could get a second contribution limit, or a published step other noise. *Format 1*
is the state and manifest that library 0.1.0 wrote.
"""

import logging
from typing import Any

from fastgame_beam.core.editions import EDITION, FIRST_EDITION, edition_of
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.outputs.output_folder import Output, read_manifest
from fastgame_beam.transforms.planning.job_plan import Plan

_LOG = logging.getLogger(__name__)

Manifest = dict[str, Any]


def choose_edition(asked: int | None, output: Output | None, *, bounded: bool, keyed: bool) -> int:
    """Returns the edition that a composite runs under.

    Args:
        asked: the composite's `edition` argument.
        bounded: whether the input is bounded, so that there is no Beam state to go on from.
        keyed: whether the noise comes from a `key_file`, so that a run may repeat an earlier one.
    """
    stored, is_new = _history(output, bounded, keyed)
    if not (output and stored):
        return asked or (EDITION if is_new else FIRST_EDITION)
    edition = edition_of(stored)
    if asked not in (None, edition):
        raise FastGameError(
            f"{output.path} was begun under edition {edition}, and a pipeline keeps its edition "
            "for as long as it runs. Remove `edition`. A new pipeline needs an empty folder, and "
            "spends a new budget."
        )
    return edition


def resolve_plan(plan: Plan, *, bounded: bool, keyed: bool) -> Plan:
    """Gives a stated plan its final noise and rho. The arguments are those of `choose_edition`."""
    if not plan.may_be_format_1:
        return plan.fitted()
    stored, is_new = _history(plan.output, bounded, keyed)
    if is_new:
        return plan.fitted()
    # Format 1 took rho straight from epsilon, and gave a window of one step the job's mechanism.
    if not stored:
        return plan
    if stored.get("format_version", 1) > 1:
        plan = plan.with_fresh_noise()
    return plan.at_rho(stored["rho"]) if plan.has_budget_of(stored) else plan


def _history(output: Output | None, bounded: bool, keyed: bool) -> tuple[Manifest | None, bool]:
    """The manifest of a stream's output, and whether the pipeline is surely new."""
    if bounded:
        return None, not keyed
    if output is None:  # only an output can tell a new stream from a restored one
        return None, False
    stored = _stored_manifest(output.path)
    return stored, stored is None and not keyed


def edition_notice(plan: Plan, asked: int | None) -> str | None:
    """Tells a user who named no edition that the pipeline runs under older rules."""
    if asked is not None or plan.edition == EDITION:
        return None
    return (
        f"This transform keeps the rules of edition {plan.edition}, since it may be going on from "
        "earlier Beam state or repeating a run under its `key_file`. If the pipeline is new, pass "
        f"`edition={EDITION}`, which corrects how units, keys and dates are read. If it has run "
        f"before, pass `edition={plan.edition}`."
    )


def check_unchanged(plan: Plan) -> None:
    """Refuses at launch what a stream's restored state would refuse only at its first event."""
    if plan.output is None:
        return
    stored = _stored_manifest(plan.output.path)
    if not stored or "releases" not in stored:
        return
    stated = plan.manifest()
    changed = ["`steps`"] if stated["steps"] != stored["steps"] else []
    for name in stated["releases"] | stored["releases"]:
        if _shape_and_fields(stated, name) != _shape_and_fields(stored, name):
            changed.append(f"the release `{name}`")
    if changed:
        raise FastGameError(
            f"{plan.output.path} was begun with other settings for {' and '.join(changed)}. A "
            "composite cannot change once it has begun: only a job file can raise `count`, or add "
            "exact keys or releases. Put them back. A new pipeline needs an empty folder, and "
            "spends a new budget."
        )


def _shape_and_fields(manifest: Manifest, name: str) -> tuple[Any, Any] | None:
    release = manifest["releases"].get(name)
    return None if release is None else (release["sketch"], release.get("reads"))


def _stored_manifest(path: str) -> Manifest | None:
    """None if the folder has no manifest, and empty if only the workers can read the folder."""
    try:
        return read_manifest(path)
    except Exception as error:  # each store's client has errors of its own
        _LOG.warning("Cannot tell whether the job in %s has begun: %s", path, error)
        return {}
