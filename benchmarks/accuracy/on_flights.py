"""Ranges, counts and joins on the flights, with default sizing."""

import numpy as np

from benchmarks.accuracy.measure import BLT, DAYS, HEADER, PAPER, Stream, honesty
from benchmarks.accuracy.section import Section
from benchmarks.flights import flights
from fastgame_beam.core import Dimension, Sketch
from fastgame_beam.core.compiled import Floats, Ints, Mask
from fastgame_beam.core.sketches.exact import Rows
from fastgame_beam.core.steps import instant

DELAY_BY_DISTANCE = {"dep_delay": Dimension(-64, 960, 1024), "distance": Dimension(0, 5120, 1024)}
SIZED = Sketch(expected_events=400_000)
_READ = np.array([92, 183, 275, DAYS])


def _numbers(name: str) -> Floats:
    return flights()[name].to_numpy().astype(float)


def _minutes() -> Floats:
    """Of the scheduled hour, since the start of 2013 in UTC."""
    return (_numbers("time_hour") * 1000 - instant("2013-01-01T00:00:00Z")) / 60e6


def _stream(items: Floats | Ints, chosen: Mask, steps: Ints = _READ) -> Stream:
    days = (_minutes() // 1440 + 1).astype(np.int64)
    rows = Rows(days[chosen], items[chosen], np.ones(chosen.sum(), np.int64))
    return Stream(Rows.gather([rows]), steps)


def points(*columns: Floats | str, steps: Ints = _READ) -> Stream:
    items = np.column_stack([_numbers(c) if isinstance(c, str) else c for c in columns])
    return _stream(items, np.isfinite(items.sum(axis=1)), steps)


def by_key(field: str, *origins: str, steps: Ints = _READ) -> Stream:
    """The flights of each origin make one side of a join. With none given, all make one side."""
    codes = flights()[field].combine_chunks().dictionary_encode().indices.fill_null(-1).to_numpy()
    origin = flights()["origin"].to_numpy()
    chosen = (codes >= 0) & (np.isin(origin, origins) if origins else True)
    items = np.column_stack([codes, np.isin(origin, origins[1:])]).astype(np.int64)
    return _stream(items, chosen, steps)


def _in_the_air() -> Stream:
    """A flight goes in at take-off and out at landing. Read once a month."""
    items = np.column_stack([_numbers(name) for name in DELAY_BY_DISTANCE])
    up = _minutes() + _numbers("minute") + _numbers("dep_delay")
    down = up + _numbers("air_time")
    flew = np.isfinite(down)
    parts = [
        Rows((at[flew] // 1440 + 1).astype(np.int64), items[flew], np.full(flew.sum(), sign))
        for at, sign in ((up, 1), (down, -1))
    ]
    return Stream(Rows.gather(parts), np.arange(30, DAYS, 30))


def ranges() -> Section:
    plane = points(*DELAY_BY_DISTANCE)
    paper = plane.ranges(DELAY_BY_DISTANCE, SIZED, 8, PAPER, "dyadic")
    fastgame = plane.ranges(DELAY_BY_DISTANCE, SIZED, 20)
    blt = plane.ranges(DELAY_BY_DISTANCE, SIZED, 20, BLT)
    unsized = plane.ranges(DELAY_BY_DISTANCE, Sketch(), 20)
    take_off = points(60 * (_minutes() + _numbers("minute") + _numbers("dep_delay")))
    cube = {name: Dimension(d.min, d.max, 256) for name, d in DELAY_BY_DISTANCE.items()}
    cube["air_time"] = Dimension(0, 768, 256)
    results = {
        "2-D, the paper's construction": paper,
        "2-D, dyadic basis": plane.ranges(DELAY_BY_DISTANCE, SIZED, 8, basis="dyadic"),
        "**2-D, the default**": fastgame,
        "**2-D, `mechanism: blt`**": blt,
        "2-D, no `expected_events`": unsized,
        "2-D, with deletions": _in_the_air().ranges(DELAY_BY_DISTANCE, SIZED, 8),
        "1-D, 2^32 bins": take_off.ranges({"second": Dimension(0, 2**25, 2**32)}, SIZED, 20),
        "3-D, 256^3 bins": points(*cube, steps=_READ[-1:]).ranges(cube, SIZED, 6),
    }
    targets = {
        "2-D RMSE is at most 100 with FastGaMe": max(fastgame.rmse, unsized.rmse) <= 100,
        "2-D RMSE is at most 80 with BLT": blt.rmse <= 80,
    }
    rows = [result.row(label) for label, result in results.items()]
    return Section(HEADER, rows, targets | honesty(results, 0.99))


def keys() -> Section:
    planes, shared = by_key("tailnum"), by_key("tailnum", "JFK", "LGA")
    sized, unsized = shared.join(SIZED, 600), shared.join(Sketch(), 300)
    results = {
        "counts of `dest`, listed": by_key("dest").counts(None, 100),
        "counts of `tailnum`, sketched": planes.counts(SIZED, 100),
        "counts of `tailnum`, width 256": planes.counts(Sketch(width=256), 100),
        "**JFK x LGA join on `tailnum`**": sized,
        "the join, `mechanism: blt`": shared.join(SIZED, 300, BLT),
        "the join, width 256": shared.join(Sketch(width=256), 600),
        "self-join on `tailnum`": planes.join(SIZED, 400),
    }
    error = max(sized.rmse, unsized.rmse) / sized.truth
    target = f"the join's RMS error, {error:.1%}, is under 5%, with or without `expected_events`"
    rows = [result.row(label) for label, result in results.items()]
    return Section(HEADER, rows, {target: error < 0.05} | honesty(results, 0.99))
