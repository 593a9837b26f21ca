"""Each kind of composite beside its in-memory twin, and events for both."""

from functools import partialmethod

import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from fastgame_beam import core
from fastgame_beam.core import Dimension, Privacy, Sketch
from fastgame_beam.transforms import (
    PrivateCounts,
    PrivateJoinSize,
    PrivateRangeCounts,
    PrivateSums,
    PrivateVectorSum,
    Steps,
)
from tests.support import KEY

STEPS = Steps("1970-01-01", "10s", 12)
EXACT = {"steps": STEPS, "privacy": Privacy(1e12)}
KEYS, SMALL = ["a", "b", "never"], Sketch(3, 4)
AXES = {"x": Dimension(0, 8, 8), "y": Dimension(0, 8, 2)}
BOX = {"x": (1, 6), "y": (0, 4)}


def column(records, name):
    return [record[name] for record in records]


def add_vectors(local, step, records):
    for r in records:
        local.add(step, [r["sign"] * r["x"], r["sign"] * r["y"]])


def add_join(local, step, records):
    signs = column(records, "sign") * 2
    local.add(step, column(records, "key"), column(records, "other"), signs)


def add_keys(local, step, records):
    local.add(step, column(records, "key"), signs=column(records, "sign"))


def read_all(local, step):
    return list(local.read(step).values())


def read_size(local, step):
    return [local.read(step)]


# For each kind: the composite, its in-memory twin, and how to feed and read the twin.
KINDS = {
    "counts": (
        lambda **o: PrivateCounts("key", KEYS, **o),
        lambda **o: core.Counts(KEYS, **o),
        add_keys,
        read_all,
    ),
    "sketched": (
        lambda **o: PrivateCounts(lambda r: r["key"], KEYS, sketch=SMALL, **o),
        lambda **o: core.Counts(KEYS, sketch=SMALL, **o),
        add_keys,
        read_all,
    ),
    "sums": (
        lambda **o: PrivateSums("key", KEYS, value="x", bounds=(1, 5), **o),
        lambda **o: core.Sums(KEYS, bounds=(1, 5), **o),
        lambda local, s, r: local.add(s, column(r, "key"), column(r, "x"), column(r, "sign")),
        read_all,
    ),
    "vector": (
        lambda **o: PrivateVectorSum(lambda r: [r["x"], r["y"]], size=2, max_norm=6, **o),
        lambda **o: core.VectorSum(2, max_norm=6, **o),
        add_vectors,
        read_all,
    ),
    "ranges": (
        lambda **o: PrivateRangeCounts(AXES, {"box": BOX}, sketch=Sketch(3, 1), **o),
        lambda **o: core.RangeCounts(AXES, sketch=Sketch(3, 1), **o),
        lambda local, s, r: local.add(s, [[e["x"], e["y"]] for e in r], column(r, "sign")),
        lambda local, step: [local.read(step, BOX)],
    ),
    "join": (
        lambda **o: PrivateJoinSize("key", "other", sketch=SMALL, **o),
        lambda **o: core.JoinSize(sketch=SMALL, **o),
        add_join,
        read_size,
    ),
    "lagging self-join": (
        lambda **o: PrivateJoinSize("key", sketch=SMALL, refresh_every=3, **o),
        lambda **o: core.JoinSize(self_join=True, sketch=SMALL, refresh_every=3, **o),
        add_keys,
        read_size,
    ),
}


def random_events(count):
    """Out of order, and with nothing in steps 1, 5 to 9 or 12."""
    generator = np.random.default_rng(count)
    return [
        (
            int(generator.choice([10, 20, 30, 90, 100]) + generator.integers(10)),
            {
                "key": str(generator.choice(["a", "b", "c"])),
                "other": str(generator.choice(["a", "d"])),
                "x": generator.uniform(-1, 9),
                "y": generator.uniform(0, 8),
                "sign": int(generator.choice([1, 1, -1])),
            },
        )
        for _ in range(count)
    ]


def as_stream(events, watermarks):
    """Delivers each event up to 15 seconds early."""
    stream = Stream()
    for watermark in watermarks:
        due = [TimestampedValue(record, at) for at, record in events if at < watermark + 15]
        events = [event for event in events if event[0] >= watermark + 15]
        stream = (stream.add_elements(due) if due else stream).advance_watermark_to(watermark)
    return stream.advance_watermark_to_infinity()


def expected(kind, events, privacy, max_events=1):
    """The twins take no unit, so they get its budget, and must be given only the kept events."""
    _, twin, add, read = KINDS[kind]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Privacy, "budget", partialmethod(Privacy.budget, max_events=max_events))
        local, rows = twin(privacy=privacy, horizon=STEPS.count, noise_key=KEY), []
    for step in range(1, STEPS.count + 1):
        add(local, step, [record for at, record in events if at // 10 + 1 == step])
        rows += [(step, *estimate) for estimate in read(local, step)]
    return rows


def numbers(answers):
    return [(a.step, *a[4:]) for a in sorted(answers, key=lambda a: (a.step, a.query))]


def series(answers, query="a"):
    return [a.estimate for a in sorted(answers, key=lambda a: a.step) if a.query == query]


def at(seconds, key="a", **more):
    return TimestampedValue({"key": key, **more}, seconds)
