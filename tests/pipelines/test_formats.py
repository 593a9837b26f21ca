"""The same events give the same published bytes, whatever the file looks like."""

import gzip
import json
from datetime import UTC, datetime, timedelta

import fastavro
import numpy as np
import pandas as pd

from tests.support import Project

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
