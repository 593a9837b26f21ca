"""Which changes to its file a job that has begun can take."""

import hashlib
import json
import math
from dataclasses import fields, replace
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import SHARED_INPUTS, Job, Source
from fastgame_beam.pipelines.runs.state_folder import Commit

_LABELS = "the name of each input"
_READINGS = "how each input was read"


def check_settings(job: Job, commit: Commit) -> None:
    if job.live != commit.live:
        raise FastGameError(
            f"This job began on {'messages' if commit.live else 'files'}, and its counters cannot "
            "move between a state folder and a streaming runner. Put the input back."
        )
    was, now = commit.fixed, job.fixed
    names = {each.release.name for each in job.plan.releases}
    begun, changes = set(commit.manifest["releases"]), []
    for name in sorted(names & begun):
        if "last_step" in commit.manifest["releases"][name]:
            raise FastGameError(f"`{name}` was retired, and cannot come back. Use another name.")
    for name in sorted(names - begun):
        if not now.get(f"releases.{name}.from_reserve"):
            changes.append(f"`releases.{name}` was added with no `from_reserve`")
    come_or_gone = tuple(f"releases.{name}." for name in names ^ begun)
    skipped = {
        SHARED_INPUTS,
        _LABELS,
        _READINGS,
        *(key for key in was.keys() ^ now.keys() if key.startswith(come_or_gone)),
    }
    for key in () if changes else was | now:
        if key not in skipped and not _allowed(key, was.get(key), now.get(key)):
            if key.endswith(".share") and begun - names and _in_proportion(job, commit):
                continue
            shown = (
                f"{json.dumps(v):.80}" if v is not None else "unset"
                for v in (was.get(key), now.get(key))
            )
            changes.append("`{}` changed from {} to {}".format(key, *shown))
    if _kept(was[SHARED_INPUTS], names & begun) != _kept(now[SHARED_INPUTS], names & begun):
        changes.append(f"`{SHARED_INPUTS}` changed")
    elif job.live and {source.label for source in labelled(job, commit).sources} != {*_labels(was)}:
        changes.append("an input of a stream was added or removed")
    if changes:
        raise FastGameError(
            f"The job differs from the one that made {job.state}: {'; '.join(changes[:3])}. Its "
            "noise and budget were set for the first. Put that back, or start a new job in new "
            "folders, which spends a new budget. docs/changes.md lists what may change."
        )
    reserve = was.get("privacy.reserve") or 0
    taken = math.fsum(v or 0 for key, v in (was | now).items() if key.endswith(".from_reserve"))
    if taken > reserve * (1 + 1e-12):
        raise FastGameError(
            f"The releases, retired ones included, would take {taken:g} of rho from a "
            f"`privacy.reserve` of {reserve:g}. Lower the new one's `from_reserve`."
        )


def labelled(job: Job, commit: Commit) -> Job:
    """Saved state knows an input by a name, which must outlast the release that it came from."""
    named = {feed: label for label, feeds in _labels(commit.fixed).items() for feed in feeds}
    sources = tuple(
        replace(source, name=next((named[f.label] for f in source.feeds if f.label in named), None))
        for source in job.sources
    )
    return replace(job, sources=sources)


def now_fixed(job: Job, commit: Commit) -> dict[str, Any]:
    """A retired release's settings stay, since its budget is not refunded."""
    labels = {source.label: sorted(feed.label for feed in source.feeds) for source in job.sources}
    readings = {s.label: _reading(s) if read_alike(s, commit) else None for s in job.sources}
    return commit.fixed | job.fixed | {_LABELS: labels, _READINGS: readings}


def read_alike(source: Source, commit: Commit) -> bool:
    """Whether every run had the source's present settings. Format 1 did not note them."""
    now = _reading(source)
    unnoted = None if source.label in commit.consumed else now
    return bool(commit.fixed.get(_READINGS, {}).get(source.label, unnoted) == now)


def _reading(source: Source) -> str:
    """Defaults are left out, so that a later version may add a setting."""
    input = source.input
    aside = ("paths", "kafka", "pubsub", "registry", "max_rejected", "edition")
    own = (field for field in fields(input) if field.name not in aside)
    stated = {f.name: value for f in own if (value := getattr(input, f.name)) != f.default}
    return hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()


def _labels(fixed: dict[str, Any]) -> dict[str, list[str]]:
    return dict(fixed.get(_LABELS) or {min(feeds): feeds for feeds in fixed[SHARED_INPUTS]})


def _allowed(key: str, was: Any, now: Any) -> bool:
    if key == "steps.count":
        return now is None or (was is not None and now >= was)
    if key.endswith(".queries of a window") and now is None:
        return True  # format 1 also noted those of listed keys
    if key.endswith(".keys") and isinstance(was, list) and isinstance(now, list):
        return set(was) <= set(now)
    return bool(was == now)


def _in_proportion(job: Job, commit: Commit) -> bool:
    """Shares are weights: retiring a release changes the others' fractions, and not their rho."""
    keys = [key for key, share in job.fixed.items() if key.endswith(".share") and share]
    if not all(commit.fixed.get(key) for key in keys):
        return False
    ratios = [job.fixed[key] / commit.fixed[key] for key in keys]
    return all(math.isclose(ratio, ratios[0], rel_tol=1e-9) for ratio in ratios)


def _kept(groups: list[list[str]], names: set[str]) -> list[list[str]]:
    own = ([feed for feed in feeds if feed.partition(" ")[0] in names] for feeds in groups)
    return sorted(filter(None, own))
