"""`fastgame check`: reads the input as a run would, and releases nothing."""

from argparse import ArgumentParser, Namespace
from collections import Counter
from itertools import chain

from fastgame_beam.core.steps import format_instant
from fastgame_beam.pipelines.bounded.disjoint_sides import check_disjoint_sides
from fastgame_beam.pipelines.commands import add_job_arguments
from fastgame_beam.pipelines.console import table
from fastgame_beam.pipelines.job_file.job import Job, Source, read_job
from fastgame_beam.pipelines.runs import input_summary
from fastgame_beam.transforms.inputs.extraction import fields_of
from fastgame_beam.transforms.inputs.formats.files import describe_file, split_file
from fastgame_beam.transforms.inputs.formats.listing import InputFile, list_files
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.values.batch import Batch

_SHOWN = 5


def configure(parser: ArgumentParser) -> None:
    add_job_arguments(parser)


def main(arguments: Namespace) -> None:
    job = read_job(arguments.job, input=arguments.input)
    print("The job file is valid. What follows is exact and NOT private; nothing is released.")
    for note in job.notes:
        print(f"Note: {note}")
    if job.live:
        for source in job.sources:
            print(
                f"\n{source.label} reads {source.input.framing} messages, which only a run opens."
            )
        return
    found = {source.label: _check_files(job, source) for source in job.sources}
    check_disjoint_sides(
        job,
        {label: [*chain(*own.values())] for label, own in found.items()},
        [file for own in found.values() for file in own if own[file]],
        {label: {file.path for file in own} for label, own in found.items()},
    )


def _check_files(job: Job, source: Source) -> dict[InputFile, list[Split]]:
    fields, files = fields_of(job.plan, source.feeds), list_files(source.input)
    splits = {file: split_file(file, source.input, fields) for file in files}
    print(f"\nInput of {', '.join(feed.label for feed in source.feeds)}:")
    for file in files[:_SHOWN]:
        found = describe_file(file, source.input)
        kind = f"{found.format}, codec {found.codec}" if splits[file] else "empty"
        print(f"  {file.path}: {kind}, {file.size:,} bytes")
    if len(files) > _SHOWN:
        print(f"  and {len(files) - _SHOWN:,} more files")

    tally: Counter[str] = Counter()
    ends, shown = [], False
    for batch, _ in input_summary.read_source(job, source, chain(*splits.values()), tally):
        times, timed = batch.times()
        ends += [int(times[timed].min()), int(times[timed].max())] if timed.any() else []
        if len(batch) and not shown:
            print(f"\nThe first records, as they are read:\n{_sample(job, batch, fields)}")
            shown = True

    print(f"\n{input_summary.describe_tally(tally)}")
    if ends:
        print(f"Their times run from {format_instant(min(ends))} to {format_instant(max(ends))}.")
    for count, reason in sorted(input_summary.reasons(tally), reverse=True)[:10]:
        print(f"  {count:,} rejected: {reason}")
    for feed in source.feeds:
        counted = tally[f"counted in {feed.label}"]
        limit = "" if job.plan.unit is None else ", before each unit's limit"
        print(f"  {counted:,} count in {feed.label}{limit}")
    for notice in input_summary.check_usable(job, source, tally, first=True):
        print(f"Note: {notice}")
    return splits


def _sample(job: Job, batch: Batch, fields: tuple[str, ...]) -> str:
    (times, timed), signs = batch.times(), batch.signs()
    steps = job.plan.steps.counted_from(times)
    columns = [batch.values(field) for field in fields]
    rows: list[list[object]] = [
        [
            format_instant(int(times[row])) if timed[row] else "none",
            int(steps[row]) if timed[row] and 0 < steps[row] <= job.plan.steps.count else "none",
            f"{signs[row]:+d}" if signs[row] else "none",
            *(f"{column[row]!r:.40}" for column in columns),
        ]
        for row in range(min(len(batch), _SHOWN))
    ]
    return table(["time", "step", "sign", *fields], rows)
