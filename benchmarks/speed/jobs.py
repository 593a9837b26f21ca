"""Whole `fastgame` processes on Avro, beside other tools on Beam and beside each other."""

from collections.abc import Iterator

from benchmarks.flights import flights, write_avro
from benchmarks.speed import Ratio
from benchmarks.speed.peers import MAX_EVENTS
from benchmarks.speed.processes import FASTGAME, FOLDER, events, job, peer, process, run

UNIT = {"field": "user", "max_events": MAX_EVENTS}


def _pace(name: str, count: int) -> float:
    """A slow peer's events a second, without its start-up: its time on a file of 100."""
    return (count - 100) / (peer(name, events(count)).seconds - peer(name, events(100)).seconds)


def ratios() -> Iterator[Ratio]:
    n, rate = 5_000_000, "events/s"
    plain, bounded = run(job(events(n))), run(job(events(n), unit=UNIT))
    work = "Counts of 1,000 keys, 5 million events in Avro, 365 releases"
    theirs = _pace("pipeline_dp", n // 10)
    yield Ratio(work, "PipelineDP, one release", n / plain.seconds, theirs, rate, 10, True)
    theirs = _pace("plain_beam", n // 5)
    beside = "`ReadFromAvro` and `CombinePerKey`, not private"
    yield Ratio("The same", beside, n / plain.seconds, theirs, rate, 1, True)
    work = "The same, bounded for each of 1 million users"
    yield Ratio(work, beside, n / bounded.seconds, theirs, rate, 1, True)
    theirs = _pace("pipeline_dp_by_user", n // 10)
    yield Ratio("The same", "PipelineDP, bounded", n / bounded.seconds, theirs, rate, 10, True)
    yield Ratio("The same", "the job without bounding", bounded.seconds, plain.seconds, "s", 3)

    base, more = (run(job(events(count))) for count in (10**6, 10**7))
    yield Ratio("10 million events", "1 million", more.seconds, base.seconds, "s", 11)
    yield Ratio("Their peak memory", "1 million", more.megabytes, base.megabytes, "MB", 1.25)
    few, many = (run(job(events(count), unit=UNIT), repeats=1) for count in (10**6, 10**7))
    yield Ratio("The same with a unit", "1 million", many.megabytes, few.megabytes, "MB", 1.25)
    longer = run(job(events(10**6), steps=3650), repeats=1)
    yield Ratio("3,650 steps", "365 steps", longer.seconds, base.seconds, "s", 11)

    if not (file := FOLDER / "flights.avro").exists():
        write_avro(flights(), file)
    flags = ["--input", file, "--output", FOLDER / "out", "--no-wait"]
    demo = process(FASTGAME, "run", "configs/one_event.yaml", *flags)
    decoding = float(peer("fastavro_decode", file, repeats=2).printed)
    yield Ratio(
        "`configs/one_event.yaml`", "fastavro decoding its file", demo.seconds, decoding, "s", 6
    )
    yield Ratio("Its peak memory", "the limit", demo.megabytes, 1500, "MB", 1)
    yield Ratio("`fastgame --help`", "the limit", process(FASTGAME, "--help").seconds, 0.5, "s", 1)
