"""Reads and writes `Commit.fixed`, by which a run notices that the job file was edited.

A commit is the record of one run in the state folder. Its `fixed` holds the job file's settings, a
stable label for each input (a `Source`), and a hash of how that input was read. A *feed* is one
release's use of an input.

An unnoticed edit, such as another budget or key field, would mix incompatible counts with the saved
ones, or void the stated guarantee.
"""

import hashlib
import json
from dataclasses import fields, replace
from typing import Any

from fastgame_beam.pipelines.job_file.change_rules import BegunJob, check_changes
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.pipelines.job_file.recorded_settings import SHARED_INPUTS
from fastgame_beam.pipelines.runs.state_folder import Commit

# Stored names. By each source's label, the first has its feeds, and the second a hash of its
# reading settings, or None once two runs have had different ones.
_LABELS = "the name of each input"
_READINGS = "how each input was read"
# Fields of `Input` that do not alter what a record means, or that cannot change within a job.
_NOT_READING = (
    "paths",
    "kafka",
    "pubsub",
    "registry",
    "max_rejected",
    "edition",
    "id",
    "rewritten",
    "lookups",
)


def begun_job(commit: Commit) -> BegunJob:
    """Returns the manifest and the settings that the job had when it made a commit."""
    settings = {key: own for key, own in commit.fixed.items() if key not in (_LABELS, _READINGS)}
    if commit.live:
        return BegunJob(commit.manifest, settings, "stream")
    return BegunJob(commit.manifest, settings, "kafka" if commit.bookmarks else "files")


def check_settings(job: Job, commit: Commit) -> None:
    """Refuses a job whose file has changed since a commit in a way that it may not."""
    check_changes(job, begun_job(commit))


def with_stored_labels(job: Job, commit: Commit) -> Job:
    """Gives each source the label under which earlier runs saved how far they had read it.

    A source is first labelled after one of its feeds. It keeps that label even if the feed's
    release is later removed, or its files would look unread.
    """
    feeds_of = commit.fixed.get(_LABELS)
    if not feeds_of:  # format 1, in which a source's label was always that of its first feed
        feeds_of = {min(feeds): feeds for feeds in commit.fixed[SHARED_INPUTS]}
    label_of = {feed: label for label, feeds in feeds_of.items() for feed in feeds}

    def labelled(source: Source) -> Source:
        known = (label_of[feed.label] for feed in source.feeds if feed.label in label_of)
        return replace(source, name=next(known, None))

    return replace(job, sources=tuple(map(labelled, job.sources)))


def next_fixed_settings(job: Job, commit: Commit) -> dict[str, Any]:
    """The `fixed` of the commit that follows this one."""
    labels, readings = {}, {}
    for source in job.sources:
        labels[source.label] = sorted(feed.label for feed in source.feeds)
        readings[source.label] = _hash_of_reading(source) if read_alike(source, commit) else None
    return commit.fixed | job.fixed | {_LABELS: labels, _READINGS: readings}


def read_alike(source: Source, commit: Commit) -> bool:
    """Whether every earlier run read the source with its present settings."""
    readings = commit.fixed.get(_READINGS, {})
    if source.label in readings:
        return bool(readings[source.label] == _hash_of_reading(source))
    return source.label not in commit.consumed  # it is new, or else format 1 did not note them


def _hash_of_reading(source: Source) -> str:
    """Hashes the settings that decide what a source's records mean.

    Defaults are left out, so that a later version of the library may add a setting.
    """
    stated = {}
    for field in fields(source.input):
        value = getattr(source.input, field.name)
        if field.name not in _NOT_READING and value != field.default:
            stated[field.name] = value
    return hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()
