"""One job with every kind of release, as a job file and as `PrivateReleases`."""

import base64
import bz2
import json
import random
import re
import zlib

from fastgame_beam.core import Privacy
from fastgame_beam.transforms import Output, PrivateReleases, Steps, Unit
from tests.support import DAY, KEY, START, Project, during

AXIS = {"min": 0, "max": 8, "bins": 8}
SIDES = {"key": "side", "keys": ["left", "right"]}
X = {"field": "x", "min": 0, "max": 6}
RELEASES = {
    "all": {"kind": "counts", "where": {"x": {"min": 2}}, "window": "1d"},
    "hits": {"kind": "counts", "key": "key", "keys": ["k1", "k2"], "sketch": {"width": 64}},
    "pairs": {"kind": "counts", "key": ["key", "side"], "keys": [["k1", "left"]], "window": "2d"},
    "found": {"kind": "counts", "key": "key", "keys": "discover", "share": 20},
    "total": {"kind": "sums", **SIDES, "value": X, "share": 0.5},
    "mean": {"kind": "means", **SIDES, "value": X},
    "people": {"kind": "distinct", **SIDES},
    "area": {
        "kind": "ranges",
        "dimensions": {"x": AXIS, "y": AXIS},
        "queries": {"corner": {"x": [0, 3], "y": [2, 8]}},
    },
    "both": {
        "kind": "join",
        "left": {"key": "key", "where": {"side": "left"}},
        "right": {"key": "key", "where": {"side": "right"}},
        "sketch": {"rows": 3, "width": 32},
    },
}
STEPS = {"start": START, "every": "1d", "count": 6}
BUDGET = {"epsilon": 8, "delta": 1e-6}
UNITS = {
    "max_events": {"field": "user", "max_events": 2},
    "allowance": {"field": "user", "allowance": 1.5, "per": "2d"},
}


def events():
    """In order of `time`, which is in microseconds. Limits bite, and some keys stay hidden."""
    draw = random.Random(1)
    return [
        {
            "time": time,
            "key": f"k{int(draw.expovariate(0.8))}",
            "user": f"u{draw.randrange(150)}",
            "side": draw.choice(["left", "right", None]),
            "x": draw.uniform(0, 8),
            "y": draw.uniform(0, 8),
        }
        for time in sorted(during(1) + draw.randrange(5 * DAY) for _ in range(600))
    ]


def published(folder):
    """Each file's bytes. Only a job file has an ID, and a record of its settings."""
    files = {str(f.relative_to(folder)): f.read_bytes() for f in folder.rglob("*") if f.is_file()}
    manifest = json.loads(files["manifest.json"])
    return files | {"manifest.json": manifest | {"job_id": None, "job_file": None}}


def from_job_file(folder, unit):
    project = Project(
        folder,
        steps=STEPS,
        privacy=BUDGET | {"unit": UNITS[unit]},
        releases=RELEASES,
        output={"path": "out", "snapshot_every": 4},
    )
    project.add("events", events())
    project.run()
    found = {row["query"] for row in project.rows() if row["release"] == "found"}
    assert set() < found < {event["key"] for event in events()}
    return published(project.out)


def composite(folder, unit):
    """It publishes to `out` in the folder."""
    (folder / "key").write_bytes(KEY)
    return PrivateReleases(
        RELEASES,
        steps=Steps(**STEPS),
        privacy=Privacy(**BUDGET),
        unit=Unit(**UNITS[unit]),
        time="time",
        time_unit="us",
        output=Output(folder / "out", snapshot_every=4),
        key_file=folder / "key",
        edition=2,
    )


def unpacked(graph):
    """A graph's bytes, and those of every pickle in it."""
    parts = [data := graph.SerializeToString()]
    for text in re.findall(rb"(?:QlpoO|eN)[\w+/]{40,}=*", data):
        packed = base64.b64decode(text[: len(text) // 4 * 4] if b"=" not in text else text)
        unpacker = bz2.BZ2Decompressor() if packed[:2] == b"BZ" else zlib.decompressobj()
        parts.append(unpacker.decompress(packed))
    return b"".join(parts)


def holds_key(graph, key):
    spellings = (key, key.hex().encode(), base64.b64encode(key)[:40], repr(key).encode()[2:-1])
    return any(each in unpacked(graph) for each in spellings)
