"""The same events give the same published bytes, whatever the file looks like."""

import gzip
import json
from datetime import UTC, datetime, timedelta

import fastavro
import numpy as np
import pandas as pd
import pytest

from tests.support import Project, during

CODECS = ("null", "deflate", "snappy", "zstandard", "bzip2", "xz")
SCHEMA = {
    "type": "record",
    "name": "Event",
    "fields": [
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "key", "type": ["null", "long"]},
        {"name": "x", "type": ["null", "double"]},
    ],
}
RELEASES = {
    "n": {"kind": "counts", "key": "key", "keys": [601, "602", 603.0], "where": {"x": {"min": -1}}},
    "x": {
        "kind": "sums",
        "key": "key",
        "keys": [603],
        "value": {"field": "x", "min": -2, "max": 2},
    },
    "pairs": {"kind": "join", "left": {"key": "key"}, "sketch": {"width": 64}},
}


def files_of(records, folder):
    for codec in CODECS:
        with (folder / f"{codec}.avro").open("wb") as file:
            fastavro.writer(file, SCHEMA, records, codec)
    frame = pd.DataFrame(records)  # its keys become floats, since some are missing
    frame.to_parquet(folder / "events.parquet")
    frame.to_csv(folder / "events.csv", index=False)
    frame.to_csv(folder / "events.tsv.gz", index=False, sep="\t")
    lines = "".join(json.dumps(record, default=datetime.isoformat) + "\n" for record in records)
    (folder / "events.jsonl").write_text(lines)
    (folder / "events.jsonl.gz").write_bytes(gzip.compress(lines.encode()))
    return sorted(folder.iterdir())


@pytest.mark.slow
def test_every_format_and_codec_gives_the_same_releases(tmp_path):
    generator, start = np.random.default_rng(7), datetime(2020, 1, 1, tzinfo=UTC)
    records = [
        {
            "time": start + timedelta(days=int(generator.integers(9)), milliseconds=-int(n % 3)),
            "key": None if n % 11 == 0 else int(generator.integers(600, 605)),
            "x": None if n % 7 == 0 else generator.normal(),
        }
        for n in range(300)
    ]
    (tmp_path / "files").mkdir()
    published = []
    for file in files_of(records, tmp_path / "files"):
        input = {"path": str(file), "time": "time"}
        project = Project(tmp_path / file.name, input=input, releases=RELEASES)
        project.run()
        published.append(project.published())
    assert published == [published[0]] * 11
    counted = [r for r in records if r["key"] == 603 and r["x"] is not None and r["x"] >= -1]
    ends = [start + timedelta(days=step) for step in range(1, 9)]
    assert project.series("603", "n") == [sum(r["time"] < end for r in counted) for end in ends]


def test_a_debezium_update_moves_a_row_and_counts_as_two_events_of_its_unit(tmp_path):
    def change(step, op, before, after):
        rows = [key and {"user": 7, "key": key} for key in (before, after)]
        source = {"ts_ms": during(step) // 1000}
        return json.dumps({"op": op, "before": rows[0], "after": rows[1], "source": source})

    changes = [(1, "c", None, "a"), (2, "u", "a", "b"), (3, "u", "b", "a"), (4, "d", "a", None)]
    (tmp_path / "changes.jsonl").write_text("\n".join(change(*each) for each in changes))
    project = Project(
        tmp_path,
        input={"path": "changes.jsonl", "envelope": "debezium"},
        privacy={"rho": 1e12, "unit": {"field": "user", "max_events": 4}},
    )
    project.run(4)
    assert (project.series("a"), project.series("b")) == ([1, 0, 0, 0], [0, 1, 0, 0])
