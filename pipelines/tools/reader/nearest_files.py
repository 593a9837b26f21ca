"""Answers queries from whichever files come nearest to the period that was asked for.

An output has two sources. Release files exist for every step, but hold only the standing queries,
which are those that the job lists. Snapshots answer any query and give tighter intervals, but exist
only for some steps. `Published.ask` calls `answer`, which chooses between the two.

A release is one published statistic, and a step is the stretch of time (such as a day) after which
the job publishes it. A `Span` is the events after one step, up to another.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.intervals import with_intervals
from fastgame_beam.pipelines.tools.reader.estimates import from_snapshots
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.reader.released import MAX_FILES, Combined, from_releases
from fastgame_beam.pipelines.tools.reader.spans import Span, When

_LOG = logging.getLogger(__name__)
_BOUNDED = (
    "This change comes from release files, so its stddev is an upper bound. Between two steps "
    "that have snapshots, the interval is narrower."
)


class Found(NamedTuple):
    """The span that was answered, and its answers.

    `numbers` has a column for each query, and four rows: estimates, deviations, lows and highs. The
    column of a key with no answer in that span is NaN.
    """

    span: Span
    numbers: Floats


def answer(folder: OutputFolder, release: Release, when: When, queries: Sequence[Any]) -> Found:
    """Answers from snapshots, unless release files come nearer to the period asked for.

    1. Finds the span that each source could answer, or the error that says why it has none.
    2. Tries release files if their span is nearer. They may still fail, as when a file is missing.
    3. Otherwise uses snapshots, or if they have no span, raises the more relevant error.
    """
    if release.sketch.discovers:
        return _answer_discovered(folder, release, when, queries)
    of_snapshots = _attempt(when.in_snapshots, folder, release.name)
    # Release files hold only standing queries. For any other, this copy means that they never win.
    of_releases = of_snapshots
    if _were_standing(folder, release.name, queries):
        of_releases = _attempt(when.in_releases, folder, release.name)

    if isinstance(of_releases, Span) and _is_nearer(of_releases, of_snapshots):
        if found := _answer_from(from_releases, folder, release, when, of_releases, queries):
            return found
        if isinstance(of_snapshots, FastGameError) and not release.sketch.additive:
            kind = release.sketch.kind.capitalize()
            raise FastGameError(f"{kind} in release files cannot be subtracted. {of_snapshots}")
    if isinstance(of_snapshots, FastGameError):
        raise of_releases if isinstance(of_releases, FastGameError) else of_snapshots
    found = _answer_from(_from_snapshots, folder, release, when, of_snapshots, queries)
    assert found  # snapshots answer every query
    return found


def _answer_discovered(
    folder: OutputFolder, release: Release, when: When, keys: Sequence[Any]
) -> Found:
    """A release that discovers its keys has no snapshots, so only its rows can answer."""
    span = when.in_releases(folder, release.name)
    if found := _answer_from(from_releases, folder, release, when, span, keys):
        return found
    if not release.sketch.additive:
        raise FastGameError(
            f"Means cannot be subtracted, and `{release.name}` has no snapshots, since it "
            "discovers its keys. Leave out `since`."
        )
    raise FastGameError(
        f"That period needs release files that are gone, or over {MAX_FILES:,} of them. Ask "
        "for a shorter one, or for whole windows."
    )


def _were_standing(folder: OutputFolder, release: str, queries: Sequence[Any]) -> bool:
    """Whether every query has been a standing one, so that some release files have its rows."""
    ever_standing = {
        repr(query)
        for manifest in folder.manifests
        for query in manifest["releases"].get(release, {}).get("queries", {}).values()
    }
    return all(repr(query) in ever_standing for query in queries)


def _is_nearer(span: Span, other: Span | FastGameError) -> bool:
    """Whether `span` is nearer than `other` to the period asked for. Any span beats an error.

    A span's two steps are never later than those asked for, so the larger sum of them is nearer.
    """
    return isinstance(other, FastGameError) or sum(span) > sum(other)


def _answer_from(
    source: Callable[..., Combined | None],
    folder: OutputFolder,
    release: Release,
    when: When,
    span: Span,
    queries: Sequence[Any],
) -> Found | None:
    """Asks one source, once for each group of queries that began to count at the same step.

    A key that was added to the job later counts only from then on. If that is after the span, its
    column stays NaN. Returns None if the source cannot answer some group.
    """
    starts = np.array(folder.starts(release.name, queries), np.int64)
    numbers = np.full((4, len(queries)), np.nan)
    bounded = False
    for start in np.unique(starts[starts <= span.step]).tolist():
        places: Ints = np.flatnonzero(starts == start)
        group = [queries[place] for place in places.tolist()]
        combined = source(folder, release, span, group, start=start, change=when.since is not None)
        if combined is None:
            return None
        numbers[:, places] = with_intervals(*combined.numbers)
        bounded |= combined.bounded
    if bounded:
        _LOG.warning(_BOUNDED)
    return Found(span, numbers)


def _from_snapshots(
    folder: OutputFolder,
    release: Release,
    span: Span,
    queries: Sequence[Any],
    *,
    start: int,
    change: bool,
) -> Combined:
    """Answers from snapshots, with the same arguments as `from_releases`.

    Before step `start` the total is known to be zero, so there is nothing to subtract.
    """
    if span.since < start:
        span = Span(0, span.step)
    elif change:
        # For a join, the change in the answer is not the answer for the difference of the cells.
        # Such a sketch works it out from both snapshots and the 2 x 2 covariance of their noise.
        before, after = (folder.cells(release.name, step) for step in span)
        noise = release.covariance(np.minimum.outer(span, span), np.maximum.outer(span, span))
        if numbers := release.sketch.change(before, after, noise):
            return Combined(np.array(numbers)[:, None].repeat(len(queries), 1))
    return Combined(from_snapshots(folder, release, span)(queries))


def _attempt(
    find: Callable[[OutputFolder, str], Span], folder: OutputFolder, release: str
) -> Span | FastGameError:
    """The span that one source can answer, or its refusal, to raise if the other fails too."""
    try:
        return find(folder, release)
    except FastGameError as error:
        return error
