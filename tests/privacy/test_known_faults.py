"""Faults that privacy libraries are prone to. Runs share a noise key, so they compare exactly."""

import datetime
import decimal
import math
import random
from fractions import Fraction

import apache_beam as beam
import numpy as np
import pytest

from fastgame_beam.core import Counts, Dimension, FastGameError, Privacy, Sketch
from fastgame_beam.core.cells.cell_store import CellStore
from fastgame_beam.core.cells.deltas import Deltas
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.counts import keyed_totals
from fastgame_beam.transforms import (
    PrivateCounts,
    PrivateJoinSize,
    PrivateRangeCounts,
    PrivateSums,
    PrivateVectorSum,
    ReadEvents,
    Steps,
    Unit,
)
from tests.support import KEY, Project, run_pipeline

GOOD = {"key": "a", "user": "ann", "x": 0.5, "vector": [0.5, 0.5], "sign": 1}
NOT_FINITE = [math.nan, math.inf, -math.inf, np.float32("inf"), decimal.Decimal("sNaN"), "1e9999"]
NO_VALUE = [None, [], {}, [1, [2]], 1j, 10**5000, np.array([1, 2, 3]), datetime.timedelta(1)]


@pytest.fixture
def options(tmp_path):
    (key_file := tmp_path / "key").write_bytes(KEY)
    return {"steps": Steps("1970-01-01", "10s", 4), "privacy": Privacy(0.5), "key_file": key_file}


class Record(dict):
    """Beam now and then encodes an element to measure it, and pickles a class of ours."""


def answers(transform, records):
    """The records bypass Beam's coders, which refuse some odd ones before we could see them."""
    records = [Record(each) if isinstance(each, dict) else each for each in records]
    stamped = [beam.window.TimestampedValue(record, i % 40) for i, record in enumerate(records)]
    source = beam.Impulse() | beam.FlatMap(lambda _: stamped)
    return sorted(run_pipeline(lambda pipeline: pipeline | "Records" >> source | transform))


@pytest.mark.slow
def test_a_nan_or_an_infinity_leaves_no_mark(options):
    sums = PrivateSums("key", ["a"], value="x", bounds=(-1, 1), **options)
    ranges = PrivateRangeCounts({"x": Dimension(0, 1, 4)}, {"all": {}}, **options)
    vectors = PrivateVectorSum("vector", size=2, max_norm=1, **options)
    marked = [GOOD | {"x": value, "vector": [0.5, value]} for value in NOT_FINITE]
    for transform in (sums, ranges, vectors):
        assert answers(transform, [GOOD, *marked]) == answers(transform, [GOOD])


def test_the_largest_finite_values_are_clipped(options):
    sums = PrivateSums("key", ["a"], value="x", bounds=(-1, 1), **options)
    vectors = PrivateVectorSum("vector", size=4, max_norm=1, **options)
    for transform in (sums, vectors):
        huge = answers(transform, [GOOD | {"x": 1.7e308, "vector": [1.7e308] * 4}])
        assert huge == answers(transform, [GOOD | {"x": 1, "vector": [0.5] * 4}])


def test_no_odd_record_stops_a_pipeline_or_changes_an_answer(options):
    options |= {"sign": "sign", "unit": Unit("user", 4)}
    sums = PrivateSums("key", ["a"], value="x", bounds=(-1, 1), **options)
    odd = [GOOD | {field: value} for field in ("key", "user", "x", "sign") for value in NO_VALUE]
    odd += [GOOD | {"x": text} for text in ("\ud800", b"\xff", "\0", "1,234", True)]
    assert answers(sums, [GOOD, *odd, None, 5, "text", {}]) == answers(sums, [GOOD])


def test_no_odd_vector_stops_a_pipeline(options):
    vectors = PrivateVectorSum("vector", size=2, max_norm=1, **options)
    entries = [-1, 2, "0", 0.5, None, 10**5000, np.timedelta64(1, "D")]
    odd = [{"vector": vector} for vector in (*NO_VALUE, "ab", *({entry: 1} for entry in entries))]
    assert answers(vectors, [GOOD, *odd]) == answers(vectors, [GOOD])


def test_no_odd_line_stops_a_job_or_changes_a_byte(tmp_path):
    good = b'{"time": "2020-01-02T00:00:00Z", "key": "a"}\n'
    odd = [b"[" * 100_000, b"\xff\0", b"null", b'{"time": "2020-02-30T00:00:00Z", "key": "a"}']
    odd += [good.replace(b'"a"', key) for key in (b"NaN", b"9" * 5000, b'"\\ud800"', b'"\xff"')]
    odd += [b'{"time": %s, "key": "a"}' % time for time in (b"1e999", b"[]", b"7", b'"1/2/03"')]
    published = []
    for name, lines in {"clean": [], "odd": odd}.items():
        source = {"path": "events.jsonl", "time": "time"}
        project = Project(tmp_path / name, input=source, privacy={"rho": 0.5})
        (project.folder / "events.jsonl").write_bytes(b"\n".join([good * 10, *lines, good]))
        project.run()
        published.append(project.published())
    assert published[0] == published[1]


def test_a_source_refuses_two_ways_to_read_a_time():
    """Which of them applied would depend on the types of the other records in a batch."""
    with pytest.raises(FastGameError, match="time_format"):
        ReadEvents("events.jsonl", time="day", time_unit="s", time_format="%Y%m%d")


@pytest.mark.slow
def test_a_record_on_both_sides_of_a_disjoint_join_is_left_out(options):
    join = PrivateJoinSize("left", "right", disjoint=True, sketch=Sketch(width=8), **options)
    sound = [{"left": "a", "right": None}, {"left": None, "right": "a"}]
    assert answers(join, [*sound, {"left": "a", "right": "a"}]) == answers(join, sound)
    assert answers(join, sound) != answers(join, [])


def test_one_key_gives_each_calibration_its_own_noise():
    """The same noise at two scales would solve for the exact count."""
    series = []
    for calibration in ("exact", "paper"):
        privacy = Privacy(1e-4, calibration=calibration)
        counts = Counts(range(500), privacy=privacy, horizon=8, noise_key=KEY)
        series.append([answer.estimate for answer in counts.read(1).values()])
    assert abs(np.corrcoef(series)[0, 1]) < 0.2


def test_a_counter_that_overflows_still_moves_by_what_was_added():
    budget = Privacy(0.5).budget(1)
    release = Release("hits", keyed_totals(budget, ("a",), None), budget)

    def noisy(*amounts):
        store, cell = CellStore(release, KEY, 0, 1), np.array([0])
        for amount in amounts:
            store.add(Deltas(np.array([1]), np.array([1]), cell, np.array([amount])))
        return int(store.read(1, cell)[0])

    for more in (0, 1, 2**63 - 1):
        assert (noisy(2**63 - 1, more) - noisy()) % 2**64 == 2**63 - 1 + more


@pytest.mark.parametrize("bound", [1e-100, 3000, 1e100])
def test_the_largest_sensitivity_neither_overflows_nor_rounds_down(bound):
    def release(rho):
        budget = Privacy(rho).budget(2**40, max_events=10**6)
        sketch = keyed_totals(budget, (), Sketch(rows=31, width=4), Bounds(-bound, 0))
        return Release("sums", sketch, budget)

    sums = release(0.5)
    (amount,) = sums.sketch.value.to_grid(np.array([-1.7e308])).tolist()
    needed = Fraction(sums.budget.mechanism.sensitivity) * 31 * (10**6 * amount) ** 2
    assert 1 <= Fraction(sums.scale) ** 2 / needed < 1.000001
    with pytest.raises(FastGameError, match="overflow"):
        release(1e-18)


def test_rows_follow_the_job_and_not_the_input_and_include_empty_keys(tmp_path):
    events = [{"step": 1 + i % 8, "key": "abz"[i % 3]} for i in range(100)]
    releases = {"hits": {"kind": "counts", "key": "key", "keys": ["b", "empty", "a"]}}
    published = []
    for name, parts in {"one": [events], "two": [events[:50:-1], events[:51]]}.items():
        project = Project(tmp_path / name, releases=releases, privacy={"rho": 0.5})
        for number, part in enumerate(parts):
            project.add(number, random.Random(number).sample(part, len(part)))
        project.run()
        published.append(project.published())
    assert published[0] == published[1]
    assert [row["query"] for row in project.rows()] == ["b", "empty", "a"] * 8
    assert np.std(project.series("empty")) > 0


def test_windows_do_not_each_spend_the_budget(options):
    options["unit"] = Unit("user", 3)
    counts, records = PrivateCounts("key", ["a"], **options), [GOOD] * 40
    running = answers(counts, records)
    assert answers(beam.WindowInto(beam.window.FixedWindows(10)) | counts, records) == running
    with pytest.raises(FastGameError, match="several windows"):
        answers(beam.WindowInto(beam.window.SlidingWindows(20, 10)) | counts, records)
    sliding = answers(PrivateCounts("key", ["a"], window="10s", **options), records)
    assert np.cumsum([a.estimate for a in sliding]).tolist() == [a.estimate for a in running]
