"""`fastgame check`: a dry run, which reads the input as a run would and publishes nothing.

What a run publishes cannot be taken back, and spends privacy budget. This shows a misread field or
a wrong setting beforehand. What it prints is exact, and so must be kept secret.

It refuses any input that is in doubt, as a first run does, even for a job that has published. A
*step* is a stretch of time that gets one set of answers, and is "out" once it is published.
`before` is the job's last *commit*, the record of its saved state, whose `number` is 0 if it has
never run. A *unit* is whom the job protects, and a *feed* is what one statistic takes from an
input.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.prose import table
from fastgame_beam.core.steps import format_instant, now_micros
from fastgame_beam.core.written_times import parse_instant
from fastgame_beam.pipelines.bounded.new_input.find import Found, find_input, twins_among
from fastgame_beam.pipelines.bounded.new_input.interface import NewInput
from fastgame_beam.pipelines.bounded.trial_screening import TrialScreening
from fastgame_beam.pipelines.commands import add_run_arguments
from fastgame_beam.pipelines.job_file.job import QUERIES, Job, Source, read_job
from fastgame_beam.pipelines.runs import input_summary
from fastgame_beam.pipelines.runs.admission import admit_job
from fastgame_beam.pipelines.runs.census import held_censuses, merge_censuses, take_census
from fastgame_beam.pipelines.runs.failures import blamed_on_input
from fastgame_beam.pipelines.runs.mishaps import find_mishaps
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.pipelines.runs.trial_bounding import TrialBounding
from fastgame_beam.pipelines.runs.waiting import Readiness, ready_by_files, ready_by_units
from fastgame_beam.transforms.inputs.events.ad_hoc_queries import queries_in
from fastgame_beam.transforms.inputs.events.extraction import Extraction, fields_of
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.formats.files import describe_file
from fastgame_beam.transforms.inputs.formats.messages.debezium_snapshots import Load
from fastgame_beam.transforms.inputs.quality.inspection import Inspection
from fastgame_beam.transforms.inputs.quality.stop_rule import decide_strictly
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.storage import is_url

_SHOWN = 5  # files, records and rejected queries
_SHOWN_REASONS = 10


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
    job.check_lookups(published=False)
    if job.sources[0].input.live:
        for source in job.sources:
            print(
                f"\n{source.label} reads {source.input.framing} messages, which only a run opens."
            )
        return
    if before.number:
        print(f"Step {before.released:,} is out, so only the input that came since is read.")
    with blamed_on_input():
        _check_input(job, before, arguments)


def _check_input(job: Job, before: Commit, arguments: Namespace) -> None:
    """Reads the unread input, and prints what a run would make of it.

    Each batch is *screened* (late and repeated events are left out), tried against each unit's
    limit, and added to a *census* of events by step. Then this refuses a faulty input, says which
    steps are ready, and lists rejected ad hoc queries.
    """
    until = now_micros() if arguments.until is None else parse_instant(arguments.until)
    due = max(job.plan.steps.ended_by(min(until, now_micros())), before.released)
    ready = ready_by_files(job, before.released, due)
    # Finding no file is no error if the job would only wait for its data.
    may_be_empty = job.wait_for is not None and (
        ready.last == before.released or job.wait_for.units is not None
    )
    found = find_input(
        job, before, following=arguments.follow, accept_gap=False, may_be_empty=may_be_empty
    )
    screening = TrialScreening(job, before)
    trial = TrialBounding(job, before)
    censuses: list[bytes] = []

    def observe(extraction: Extraction) -> None:
        events = screening.screen(extraction)
        trial.add(events)
        if len(events):
            censuses.append(take_census(job.plan, events, job.wait_for))

    inspections = {
        source.label: _check_source(job, source, found[source.label], before, observe)
        for source in job.sources
    }
    for line in trial.describe(inspections.values()):
        print(line)
    _judge(job, inspections, before)
    _print_steps(job, before, ready, censuses, found)
    for batch in found[QUERIES].batches() if job.queries else ():
        # A rejected query comes as a dict of its file, position and reason.
        rejects = [query for query in queries_in(job.plan, batch) if isinstance(query, dict)]
        for reject in rejects[:_SHOWN]:
            print("Note: {file}, {position}: {reason}".format(**reject))


def _print_steps(
    job: Job, before: Commit, ready: Readiness, censuses: list[bytes], found: Found
) -> None:
    """Says which steps a run would release, what it would ask about, and what would wait."""
    try:
        held = held_censuses(job, before)
    except FastGameError:  # `check` takes no lock, and the saved events are gone.
        print("Note: a run replaced the state meanwhile. Check again to see which steps are ready.")
        return
    census = merge_censuses(job.plan, held + censuses, job.wait_for)
    ready = ready_by_units(job, before.released, ready, census, exactly=True)
    if ready.last > before.released:
        print(f"\nA run would release the steps up to {ready.last:,}.")
    for warning in find_mishaps(job, before, ready.last, census, twins_among(job, found)).warnings:
        print(f"Note: {warning}")
    if ready.waiting_for:
        print(ready.describe())


def _judge(job: Job, inspections: dict[str, Inspection], before: Commit) -> None:
    """Raises if the inspections leave the input in any doubt, and prints notes on lesser faults."""
    first = not before.number
    problems, _ = input_summary.find_problems(job, inspections, before.key_spellings, first=first)
    for notice in input_summary.zone_notices(inspections.values()):
        print(f"Note: {notice}")
    if not first and any(problem.doubtful for problem in problems):
        print(
            "Note: `check` refuses whatever is in doubt. A run of a job that has published stops "
            "only for a fault that touches about 100 units, or for a `max_rejected` that you set."
        )
    for notice in decide_strictly(problems):
        print(f"Note: {notice}")


def _as_a_run_would(job: Job, arguments: Namespace) -> tuple[Job, Commit]:
    """Returns the job, fitted to its stored state, and its last commit.

    A job whose input is local is checked without a network, so a remote state is not opened.
    """
    state, remote = StateFolder(job.state), any(map(is_url, (job.state, job.output.path)))
    if remote and not any(is_url(path) for source in job.sources for path in source.input.paths):
        print("Note: the state and the output were not opened, so this checks a first run.")
        return job, Commit(0, {}, {})
    until = None if arguments.until is None else parse_instant(arguments.until)
    follow, accept = arguments.follow, arguments.accept_guarantee
    while True:
        latest = state.latest()
        try:
            return admit_job(job, until=until, follow=follow, accept_guarantee=accept)
        except FastGameError:
            if state.latest() == latest:  # Otherwise a run was at work, and we look again.
                raise


def _check_source(
    job: Job, source: Source, new: NewInput, before: Commit, observe: Callable[[Extraction], None]
) -> Inspection:
    """Reads a source's new files, passes each batch to `observe`, and prints what they hold."""
    print(f"\nInput of {', '.join(feed.label for feed in source.feeds)}:")
    for file in new.files[:_SHOWN]:
        found = describe_file(file, source.input)
        print(f"  {file.path}: {found.format}, codec {found.codec}, {file.size:,} bytes")
    if len(new.files) > _SHOWN:
        print(f"  and {len(new.files) - _SHOWN:,} more files")

    inspections, extreme_times = [], []
    # For Debezium input: what has been seen of the database's initial snapshot.
    load = Load(*before.loads.get(source.label, ()))
    sample_shown = unquoted_tabs = False
    for batch, extraction, inspection in input_summary.inspect_batches(job, source, new.batches()):
        observe(extraction)
        inspections.append(inspection)
        if source.input.envelope:
            load = load.joined(Load.of(batch))
        times, has_time = batch.times()
        if has_time.any():
            extreme_times += [int(times[has_time].min()), int(times[has_time].max())]
        if len(batch) and not sample_shown:
            sample = _sample(job, batch, fields_of(job.plan, source.feeds))
            print(f"\nThe first records, as they are read:\n{sample}")
            sample_shown = True
        unquoted_tabs |= batch.input.delimiter == "\t" and source.input.quoting is None

    inspection = Inspection.merged(inspections)
    _print_tally(job, source, inspection.tally, extreme_times)
    if unquoted_tabs:
        print(
            "Note: tab-separated files are read with CSV's quotes, so two stray quotes would "
            "swallow the lines between them. If their writer does not quote, set `quoting: none`."
        )
    load.check(source.input)
    return inspection


def _print_tally(job: Job, source: Source, tally: Tally, extreme_times: list[int]) -> None:
    print(f"\n{input_summary.describe_tally(tally)}")
    if extreme_times:
        earliest, latest = format_instant(min(extreme_times)), format_instant(max(extreme_times))
        print(f"Their times run from {earliest} to {latest}.")
    for rejection, count in tally.rejections.most_common(_SHOWN_REASONS):
        what = "rejected" if rejection.feed is None else f"left out of {rejection.feed}"
        print(f"  {count:,} {what}: {rejection.cause}")
    limit = "" if job.plan.unit is None else ", before each unit's limit"
    for feed in source.feeds:
        print(f"  {tally.feed(feed.label).counted:,} count in {feed.label}{limit}")


def _sample(job: Job, batch: Batch, fields: tuple[str, ...]) -> str:
    """A table of a batch's first records, as the job reads them."""
    times, timed = batch.times()
    signs = batch.signs()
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
