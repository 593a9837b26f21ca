"""Checks, before a bounded run reads its files, that no record can be on both sides of a join.

A join is *disjoint* if its two `where` filters exclude each other, and it then gets only the noise
for one side. If the sides decoded one file differently, a record could pass both filters and change
the join by more than that noise hides.
"""

from collections.abc import Collection, Mapping, Sequence

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.formats.files import reading_of, split_file
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.splits import Split


def check_disjoint_sides(
    job: Job,
    splits: Mapping[str, Sequence[Split]],
    files: Sequence[InputFile],
    counted: Mapping[str, Collection[str]],
) -> None:
    """Refuses a file whose records could be on both sides of a join with noise for one.

    A *source* is one input of the job, and a *feed* is what one side of a join takes from it. Both
    mappings are keyed by a source's label. `splits` has the parts of files that the source reads
    in this run, and `counted` has every path that it has read or reads now.
    """
    by_path = {label: {split.path: split for split in new} for label, new in splits.items()}

    def reading(source: Source, file: InputFile, fields: Collection[str]) -> object:
        """The settings by which a source decodes some fields of a new or already counted file."""
        split = by_path[source.label].get(file.path)
        if split is None:
            split = split_file(file, source.input, fields_of(job.plan, source.feeds))[0]
        return reading_of(split, fields)

    # A release with a `last` step is retired, and reads nothing more.
    for release in (each.release for each in job.plan.releases if each.last is None):
        if not release.sketch.disjoint:
            continue
        (left, left_feed), (right, right_feed) = (
            (source, feed)
            for source in job.sources
            for feed in source.feeds
            if feed.release == release.name
        )
        if left is right:  # one reading serves both sides
            continue
        # Two filters can exclude each other only through fields that both of them test.
        fields = set(left_feed.where.fields) & set(right_feed.where.fields)
        for file in files:
            shared = file.path in counted[left.label] and file.path in counted[right.label]
            if shared and reading(left, file, fields) != reading(right, file, fields):
                raise FastGameError(
                    f"{file.path} is read in two ways, so a record could be on both sides of "
                    f"`{release.name}`, whose noise covers one. Give the sides the same `quoting`, "
                    "and for fields that an Avro file lacks, `schemas` with the same defaults."
                )
