"""A job with every kind of release, its events and its queries."""

import json
import random

from tests.support import DAY, START, Project, during, write_events

AXIS = {"min": 0, "max": 64, "bins": 64}
SETTINGS = {
    "steps": {"start": START, "every": "1d", "count": 20},
    "privacy": {"rho": 0.5, "unit": {"field": "user", "max_events": 5}},
    "releases": {
        "hits": {"kind": "counts", "key": "key", "keys": ["k1", "k2"], "sketch": {"width": 512}},
        "total": {
            "kind": "sums",
            "key": "side",
            "keys": ["left", "right"],
            "value": {"field": "x", "min": 0, "max": 50},
        },
        "area": {
            "kind": "ranges",
            "dimensions": {"x": AXIS, "y": AXIS},
            "queries": {"corner": {"x": [0, 20], "y": [10, 64]}},
        },
        "both": {
            "kind": "join",
            "left": {"key": "key", "where": {"side": "left"}},
            "right": {"key": "key", "where": {"side": "right"}},
            "sketch": {"rows": 3, "width": 256},
        },
    },
    "output": {"path": "out", "snapshot_every": 8},
}
QUERIES = [{"release": "hits", "key": f"k{step}", "time": during(step)} for step in (3, 4, 11, 17)]


def events():
    draw = random.Random(1)
    return [
        {
            "time": time,
            "key": f"k{draw.randrange(20)}",
            "user": f"u{draw.randrange(400)}",
            "side": draw.choice(["left", "right"]),
            "x": draw.uniform(0, 64),
            "y": draw.uniform(0, 64),
        }
        for time in sorted(during(1) + draw.randrange(18 * DAY) for _ in range(3000))
    ]


def on_files(folder):
    project = Project(folder, **SETTINGS, queries={"path": "asked.jsonl", "time_unit": "us"})
    (folder / "asked.jsonl").write_text("".join(f"{json.dumps(query)}\n" for query in QUERIES))
    for part in range(3):
        write_events(folder / f"in/{part}.avro", events()[part::3])
    return project
