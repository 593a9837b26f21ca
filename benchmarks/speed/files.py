"""Whole processes on each form of input, beside OpenDP and beside the least that they must do."""

import os
from collections.abc import Iterator

from benchmarks.speed import Ratio
from benchmarks.speed.processes import PYTHON, REPEATS, events, job, peer, process, run, small_files

OPENDP = os.environ.get("OPENDP_PYTHON", ".venv-opendp/bin/python")
RANGES = {
    "kind": "ranges",
    "dimensions": {
        "amount": {"min": 0, "max": 256, "bins": 1024},
        "user": {"min": 0, "max": 10**6, "bins": 1024},
    },
    "queries": {"some": {"amount": [10, 50], "user": [1000, 500_000]}},
}


def ratios() -> Iterator[Ratio]:
    n = 5_000_000
    ours = run(file := job(parquet := events(n, "parquet"))).seconds
    idle = run(file, fresh=False).seconds
    theirs = peer("opendp_by_day", parquet, REPEATS, OPENDP).seconds
    work = "OpenDP's table of 365 days by 1,000 keys, from 5 million events in Parquet"
    yield Ratio(work, "our 365 releases", theirs, ours, "s", 9, True)
    least = run(job(events(100, "parquet"))).seconds
    yield Ratio("The same", "our 365 releases of 100 events", theirs, least, "s")
    theirs = peer("opendp_once", parquet, REPEATS, OPENDP).seconds
    once = run(job(parquet, steps=1)).seconds
    yield Ratio("OpenDP's one release", "ours", theirs, once, "s", 2, True)
    for format, name, target in (("csv", "CSV", 1.75), ("jsonl", "JSON Lines", 2.5)):
        text = run(job(events(n, format))).seconds
        yield Ratio(f"Our 365 releases from {name}", "from Parquet", text, ours, "s", target)

    sections = {
        "input": {"path": str(parquet), "time": "time", "expected_events": n},
        "releases": {"spread": RANGES},
        "output": {"path": "out", "snapshot_every": 30},
    }
    ranges = run(job(parquet, **sections))
    work = "2-D ranges, 1,024 x 1,024, a snapshot every 30 steps"
    yield Ratio(work, "counts from Parquet", ranges.seconds, ours, "s", 3)
    yield Ratio("Their peak memory", "the limit", ranges.megabytes, 1000, "MB", 1)

    private, plain, least = (
        peer(name, 500_000, REPEATS, PYTHON).seconds for name in ("composite", "combine", "stamps")
    )
    yield Ratio("`PrivateCounts` on 500,000 dicts", "`CombinePerKey`", private, plain, "s", 1.2)
    work = "Loading one kernel, and a DoFn that drops each dict and its timestamp"
    yield Ratio(work, "`CombinePerKey`", least, plain, "s")
    many = run(job(folder := small_files(10_000, 20))).seconds
    loop = peer("fastavro_decode", folder, REPEATS, PYTHON).seconds
    yield Ratio("10,000 Avro files of 20 records", "a fastavro loop", many, loop, "s", 5)
    beam = process(PYTHON, "-c", "import apache_beam").seconds
    yield Ratio("A run with nothing new to read", "`import apache_beam`", idle, beam, "s", 1.5)
