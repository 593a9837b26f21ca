"""Finds what a job would really run with, from its output's manifests and never its state."""

import math
from dataclasses import replace
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.transforms.outputs.manifests import damaged_manifest, read_manifests
from fastgame_beam.transforms.outputs.output_folder import latest_step
from fastgame_beam.transforms.planning.changes import widens
from fastgame_beam.transforms.planning.timing import how_to_go_on
from fastgame_beam.transforms.storage import is_url

# What the library picks where the job file is silent, and a later version may pick differently.
_CHOSEN = {"rows", "width", "seed", "plain_up_to", "weights"}

Manifest = dict[str, Any]


def in_force(job: Job) -> Job:
    """The job as it would go on from its output, if that is its own, and a note of it."""
    return matched(job)[0]


def matched(job: Job) -> tuple[Job, str | None]:
    """Also the job's ID, if it has begun."""
    path = job.output.path
    if is_url(path):
        note = (
            f"{path} is remote and was not opened, so these are the shapes of a new job. If it "
            "has begun, give `--output` a local folder with a copy of its manifests."
        )
        return _noted(job, note), None
    if not (manifests := read_manifests(path)):
        return job, None
    try:
        stored = manifests[-1]
        first = max(latest_step(path) + 1, stored.get("from_step", 1))
        try:
            _check(job, manifests[0], stored)
            begun = job.as_begun(stored, first, latest_step(path))
            notes = [f"The job has begun, so its noise and shapes are those in {path}."]
            if widens(begun.plan.manifest(), stored):
                notes.append(_start_of_changes(job, first))
        except FastGameError as reason:
            note = (
                f"{path} holds the output of other settings, which `fastgame run` would refuse to "
                f"continue. {reason} This describes a new job, which needs new folders and a new "
                "budget."
            )
            return _noted(job, note), None
        return _noted(begun, *notes), stored.get("job_id")
    except (KeyError, TypeError, AttributeError):
        raise damaged_manifest(path) from None


def _noted(job: Job, *notes: str) -> Job:
    return replace(job, notes=(*job.notes, *notes))


def _start_of_changes(job: Job, first: int) -> str:
    if first > job.plan.steps.count:
        raise FastGameError(f"No step is left for new keys or releases. {how_to_go_on(job.plan)}")
    return (
        f"New keys and releases would count from step {first:,}, or if the input that was counted "
        "cannot be read again, from a step that has not begun."
    )


def _check(job: Job, first: Manifest, old: Manifest) -> None:
    """Refuses what a run would, as far as the manifests can tell."""
    new = job.manifest("")
    was, now = old["steps"]["count"], new["steps"]["count"]
    same = {
        "privacy": job.plan.has_budget_of(first),
        "privacy.unit": old["unit"] == new["unit"],
        "input.sign": old["signed"] == new["signed"],
        "output.format": old["format"] == new["format"],
        "steps": old["steps"] | {"count": now} == new["steps"],
        "steps.count": now is None or (was is not None and now >= was),
    }
    taken, ratios = math.fsum(own["rho"] for own in old["releases"].values()) / old["rho"], []
    for name, release in new["releases"].items():
        key, stored = f"releases.{name}", old["releases"].get(name)
        share, reserved = release["rho"] / new["rho"], job.fixed.get(f"{key}.from_reserve")
        if stored is None:
            if not reserved:
                raise FastGameError(f"`{key}` was added with no `from_reserve`.")
            taken += share
            continue
        if "last_step" in stored:
            raise FastGameError(f"`{name}` was retired, and cannot come back.")
        ratio = share / (stored["rho"] / old["rho"])
        # Shares are weights, so retiring a release raises those of the others in proportion.
        weighed = not reserved and old["releases"].keys() - new["releases"].keys()
        ratios += [ratio] * bool(weighed)
        same[key] = _goes_on(stored, release, _CHOSEN - set(job.fixed.get(f"{key}.sketch") or ()))
        same[f"{key}.share"] = math.isclose(ratio, ratios[0] if weighed else 1, rel_tol=1e-9)
    if changed := [key for key, kept in same.items() if not kept]:
        raise FastGameError(f"`{changed[0]}` changed.")
    if taken > 1 + 1e-9:
        raise FastGameError("The new releases take more than is left of `privacy.reserve`.")


def _goes_on(old: Manifest, new: Manifest, chosen: set[str]) -> bool:
    """Whether a release is as it was, but for more keys and more steps."""

    def stated(release: Manifest) -> list[Any]:
        noise, allowance = release["mechanism"], release.get("allowance", {})
        noise = noise.get("mechanisms", [noise])[0]
        return [
            {
                key: value
                for key, value in release["sketch"].items()
                if key not in {*chosen, "keys"}
            },
            [release["window_steps"], release.get("window", [None])[-1], release.get("reads")],
            [allowance.get("events"), "resets" in release],
            # An earlier version gave a window of one step the job's own mechanism.
            release["window_steps"] == 1 or [noise["name"], noise.get("calibration")],
        ]

    def lengths(release: Manifest) -> list[int]:
        runs = release.get("resets") or release.get("allowance", {}).get("periods", ())
        return [length for length, _ in runs]

    return (
        stated(old) == stated(new)
        and set(old["sketch"].get("keys", ())) <= set(new["sketch"].get("keys", ()))
        and lengths(old) == lengths(new)[: len(lengths(old))]
    )
