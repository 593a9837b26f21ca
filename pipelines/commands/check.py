"""`fastgame check`: reads the input as a run would, and releases nothing."""

from argparse import ArgumentParser, Namespace
from collections import Counter

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.prose import table
from fastgame_beam.core.steps import format_instant
from fastgame_beam.core.written_times import parse_instant
from fastgame_beam.pipelines.bounded.new_files import NewFiles
from fastgame_beam.pipelines.bounded.new_input import batches_of, find_input
from fastgame_beam.pipelines.commands import add_run_arguments
from fastgame_beam.pipelines.job_file.job import QUERIES, Job, Source, read_job
from fastgame_beam.pipelines.runs import input_summary
from fastgame_beam.pipelines.runs.admission import admitted
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms.inputs.events.ad_hoc_queries import queries_in
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.formats.files import describe_file
from fastgame_beam.transforms.inputs.formats.messages.debezium import Load
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.storage import is_url

_SHOWN = 5


def configure(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.epilog = "The options say which run to check. Nothing is released."


def main(arguments: Namespace) -> None:
    job = read_job(
        arguments.job, input=arguments.input, output=arguments.output, state=arguments.state
    )
    print("The job file is valid. What follows is exact and NOT private; nothing is released.")
    job, before = _as_a_run_would(job, arguments)
    for note in job.notes:
        print(f"Note: {note}")
    if job.sources[0].input.live:
        for source in job.sources:
            print(
                f"\n{source.label} reads {source.input.framing} messages, which only a run opens."
            )
        return
    if before.number:
        print(f"Step {before.released:,} is out, so only the input that came since is read.")
    found = find_input(job, before, following=arguments.follow, accept_gap=False)
    tally: Counter[str] = Counter()
    for source in job.sources:
        new = found[source.label]
        assert isinstance(new, NewFiles)
        tally += _check_files(job, source, new, before)
    input_summary.check_keys(job, tally, before.key_spellings)
    for batch in batches_of(found[QUERIES]) if job.queries else ():
        for reject in [one for one in queries_in(job.plan, batch) if isinstance(one, dict)][
            :_SHOWN
        ]:
            print("Note: {file}, {position}: {reason}".format(**reject))


def _as_a_run_would(job: Job, arguments: Namespace) -> tuple[Job, Commit]:
    """The job on its state. One whose input is local is checked without a network."""
    state, remote = StateFolder(job.state), any(map(is_url, (job.state, job.output.path)))
    if remote and not any(is_url(path) for source in job.sources for path in source.input.paths):
        print("Note: the state and the output were not opened, so this checks a first run.")
        return job, Commit(0, {}, {})
    until = None if arguments.until is None else parse_instant(arguments.until)
    follow, accept = arguments.follow, arguments.accept_guarantee
    while True:
        latest = state.latest()
        try:
            return admitted(job, until=until, follow=follow, accept_guarantee=accept)
        except FastGameError:
            if state.latest() == latest:  # Otherwise a run was at work, and we look again.
                raise


def _check_files(job: Job, source: Source, new: NewFiles, before: Commit) -> Counter[str]:
    fields, files = fields_of(job.plan, source.feeds), new.files
    print(f"\nInput of {', '.join(feed.label for feed in source.feeds)}:")
    for file in files[:_SHOWN]:
        found = describe_file(file, source.input)
        print(f"  {file.path}: {found.format}, codec {found.codec}, {file.size:,} bytes")
    if len(files) > _SHOWN:
        print(f"  and {len(files) - _SHOWN:,} more files")

    tally: Counter[str] = Counter()
    ends, shown, load = [], False, Load(*before.loads.get(source.label, ()))
    for batch, _ in input_summary.read_source(job, source, new.splits, tally):
        load = load.joined(Load.of(batch)) if source.input.envelope else load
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
    load.check(source.input)
    for notice in input_summary.check_usable(job, source, tally, first=not before.number):
        print(f"Note: {notice}")
    return tally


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
