"""Keeps a streaming job's state within what Dataflow commits for one key at once, about 180 MB.

Dataflow stalls on a larger commit. A *release* is one statistic, and its *cells* are its counters.

A *block* is the group of a release's cells that one Beam key holds, and a *dump* is its serialised
state. Cutting a dump into pieces would not help, since one firing of a timer commits them together.
So a new job gets smaller blocks.
"""

from dataclasses import replace

from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.transforms.planning.planned_release import PlannedRelease, block_size

_LIMIT = 170_000_000  # bytes; a dump that could pass this is reported
# The size to aim for is lower, since buffered updates and a timer's output share the commit.
_AIM = 64_000_000
_INDEX_BYTES = 4
_WORD_BYTES = 8
_ENTRY_BYTES = _INDEX_BYTES + _WORD_BYTES


def largest_dump(each: PlannedRelease, size: int) -> int:
    """Returns the most bytes that the dump of a block of `size` cells can take.

    At worst each cell has a count and the state of its noise, each stored with the cell's index.
    Some releases also keep earlier values of their cells.
    """
    release = each.release
    size = min(size, release.sketch.cells)
    # A join that reads only some cells at each step keeps each cell's last reading.
    past_values = size if release.refresh_every > 1 else 0
    if release.window:
        # A window keeps a value for each of its steps, of each cell that its queries read.
        past_values = (release.window + 1) * min(size, len(each.estimator.cells))
    noise_bytes = _INDEX_BYTES + _WORD_BYTES * release.budget.mechanism.words
    return size * (_ENTRY_BYTES + noise_bytes) + past_values * _ENTRY_BYTES


def _fitting(each: PlannedRelease) -> int:
    """The release's block size, halved until a dump is small enough."""
    size = each.block_size
    least = block_size(each.release.sketch, 1)
    while size > least and largest_dump(each, size) > _AIM:
        size = block_size(each.release.sketch, size // 2)
    return size


def with_small_blocks(job: Job) -> Job:
    """Shrinks a new job's blocks to fit, where it leaves `cells_per_key` to the library."""
    releases = tuple(
        each
        if job.fixed.get(f"releases.{each.release.name}.cells_per_key")
        else replace(each, block_size=_fitting(each))
        for each in job.plan.releases
    )
    return replace(job, plan=replace(job.plan, releases=releases))


def too_large(job: Job) -> str | None:
    """Says which release has blocks that could pass the limit, if any has."""
    for each in job.plan.releases:
        if (most := largest_dump(each, each.block_size)) > _LIMIT:
            return (
                f"A block of `{each.release.name}` can grow to {most // 10**6:,} MB of state, and "
                "Dataflow stalls on a commit of over about 180 MB. A new job needs "
                f"`cells_per_key: {_fitting(each)}` or less."
            )
    return None
