"""Answers checked queries from whichever files come nearest to the period asked for."""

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
    """Rows of estimates, deviations, lows and highs. A key that has no answer there is NaN."""

    span: Span
    numbers: Floats


def answer(folder: OutputFolder, release: Release, when: When, queries: Sequence[Any]) -> Found:
    """Snapshots have the better error bars, so release files answer only if they come nearer.

    Each end of a span only ever falls back, so the nearer span has the larger sum.
    """
    name, sketch, change = release.name, release.sketch, when.since is not None
    starts = np.array(folder.starts(name, queries), np.int64)

    def by_start(span: Span, source: Callable[..., Combined | None]) -> Found | None:
        numbers, bounded = np.full((4, len(queries)), np.nan), False
        for start in np.unique(starts[starts <= span.step]).tolist():
            own: Ints = np.flatnonzero(starts == start)
            asked = [queries[place] for place in own.tolist()]
            if not (held := source(folder, release, span, asked, start=start, change=change)):
                return None
            numbers[:, own], bounded = with_intervals(*held.numbers), bounded or held.bounded
        if bounded:
            _LOG.warning(_BOUNDED)
        return Found(span, numbers)

    if sketch.discovers:
        if found := by_start(when.in_releases(folder, name), from_releases):
            return found
        if not sketch.additive:
            raise FastGameError(
                f"Means cannot be subtracted, and `{name}` has no snapshots, since it discovers "
                "its keys. Leave out `since`."
            )
        raise FastGameError(
            f"That period needs release files that are gone, or over {MAX_FILES:,} of them. Ask "
            "for a shorter one, or for whole windows."
        )
    ever_standing = {
        repr(query)
        for manifest in folder.manifests
        for query in manifest["releases"].get(name, {}).get("queries", {}).values()
    }
    span = released = _attempt(when.in_snapshots, folder, name)
    if all(repr(query) in ever_standing for query in queries):
        released = _attempt(when.in_releases, folder, name)
    nearer = isinstance(released, Span) and not (
        isinstance(span, Span) and sum(span) >= sum(released)
    )
    if nearer and isinstance(released, Span) and (found := by_start(released, from_releases)):
        return found
    if isinstance(span, Span):
        found = by_start(span, _from_snapshots)
        assert found
        return found
    if nearer and not sketch.additive:
        raise FastGameError(f"Means in release files cannot be subtracted. {span}")
    raise span if isinstance(released, Span) else released


def _from_snapshots(
    folder: OutputFolder,
    release: Release,
    span: Span,
    queries: Sequence[Any],
    *,
    start: int,
    change: bool,
) -> Combined:
    """Before step `start` the total is known to be zero, so there is nothing to subtract."""
    if span.since < start:
        span = Span(0, span.step)
    elif change:
        before, after = (folder.cells(release.name, step) for step in span)
        noise = release.covariance(np.minimum.outer(span, span), np.maximum.outer(span, span))
        if numbers := release.sketch.change(before, after, noise):
            return Combined(np.array(numbers)[:, None].repeat(len(queries), 1))
    return Combined(from_snapshots(folder, release, span)(queries))


def _attempt(
    find: Callable[[OutputFolder, str], Span], folder: OutputFolder, release: str
) -> Span | FastGameError:
    try:
        return find(folder, release)
    except FastGameError as error:
        return error
