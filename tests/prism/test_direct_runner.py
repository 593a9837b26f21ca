"""A plain `beam.Pipeline()`, which runs on Prism. Its stages race, so some tests are repeated."""

import json
import os
import time
from collections import Counter

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from fastgame_beam import core
from fastgame_beam.core import Privacy
from fastgame_beam.transforms import Output, PrivateCounts, Steps, Unit
from fastgame_beam.transforms.stages import assemble
from fastgame_beam.transforms.stages.messages import NOISY_PART
from tests.support import KEY, Project, run_pipeline, stamped
from tests.transforms.twins import (
    EXACT,
    KINDS,
    SMALL,
    STEPS,
    expected,
    numbers,
    random_events,
    series,
)

pytestmark = pytest.mark.prism


def on_prism(build, **options):
    return run_pipeline(build, prism=True, **options)


def spread(pipeline, events):
    """Unlike `stamped`, in many bundles."""
    return pipeline | beam.Create(events) | beam.MapTuple(lambda at, r: TimestampedValue(r, at))


@pytest.mark.parametrize("attempt", range(5))
def test_units_are_limited_before_any_cell_is_read(attempt):
    events = [(n // 20, {"key": "ab"[n % 2], "user": n % 100}) for n in range(2000)]
    counts = PrivateCounts("key", ["a", "b"], unit=Unit("user", 5), **EXACT)
    assert series(on_prism(lambda p: spread(p, events) | counts)) == [100, 200] + [250] * 10


@pytest.mark.parametrize("limit", [None, 2])
def test_every_kind_equals_its_in_memory_twin(tmp_path, limit):
    events = [
        (at + n / 1000, record | {"sign": 1, "user": n % 17})
        for n, (at, record) in enumerate(random_events(60))
    ]
    seen, kept = Counter(), []
    for at, record in sorted(events):
        seen[record["user"]] += 1
        if not limit or seen[record["user"]] <= limit:
            kept.append((int(at), record))
    for _, record in events:  # so that every kind counts every event, and keeps the same ones
        record |= {"key": record["key"].replace("c", "a"), "x": record["x"] % 8}
    privacy, unit = Privacy(0.5), limit and Unit("user", limit)

    def build(pipeline):
        records, parts = spread(pipeline, events), []
        for kind, (composite, *_) in KINDS.items():
            (tmp_path / kind).write_bytes(KEY)
            own = composite(steps=STEPS, privacy=privacy, unit=unit, key_file=tmp_path / kind)
            tag = beam.Map(lambda answer, kind=kind: (kind, answer))
            parts.append(records | kind >> own | f"Tag {kind}" >> tag)
        return parts | beam.Flatten()

    answers = on_prism(build)
    for kind in KINDS:
        found = numbers(answer for tag, answer in answers if tag == kind)
        assert found == expected(kind, kept, privacy, limit or 1), kind


@pytest.mark.parametrize("unit", [None, Unit("key", 1)])
def test_ad_hoc_queries_and_the_output_equal_the_twin(tmp_path, key_file, unit):
    options = {"privacy": Privacy(0.5), "sketch": SMALL}
    output = Output(tmp_path / "out")
    counts = PrivateCounts(
        "key", steps=STEPS, key_file=key_file, output=output, unit=unit, **options
    )

    def build(pipeline):
        records = spread(pipeline, [(1, {"key": "a"}), (31, {"key": "b"})])
        queries = stamped(pipeline, [(15, "b"), (119.999999, "b")], "Asked")
        return {"events": records, "queries": queries} | counts

    answers = on_prism(build)
    twin = core.Counts(horizon=12, noise_key=KEY, **options)
    twin.add(1, ["a"])
    twin.add(4, ["b"])
    assert numbers(answers) == [(step, *twin.read(step, ["b"])["b"]) for step in (2, 12)]
    files = sorted(tmp_path.glob("out/releases/*"))
    rows = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    assert (len(files), [row["estimate"] for row in rows]) == (12, series(answers, "b"))


@pytest.mark.parametrize("attempt", range(2))
def test_records_that_are_stamped_after_a_grouping_all_count(attempt):
    def build(pipeline):
        times = pipeline | beam.Create([5, 5, 15, 119.9999]) | beam.Distinct()
        records = times | beam.Map(lambda at: TimestampedValue({"key": "a"}, at))
        return records | PrivateCounts("key", ["a"], **EXACT)

    assert series(on_prism(build)) == [1] + [2] * 10 + [3]


def test_answers_are_not_late_for_a_window_that_follows():
    def build(pipeline):
        answers = spread(pipeline, [(1, {"key": "a"})]) | PrivateCounts("key", ["a"], **EXACT)
        steps = answers | beam.WindowInto(FixedWindows(40)) | beam.Map(lambda a: (0, a.step))
        return steps | beam.GroupByKey() | beam.MapTuple(lambda _, steps: sorted(steps))

    assert sorted(on_prism(build)) == [[1, 2, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12]]


def slow_record(user):
    time.sleep(0.05)  # so that a timer that can overtake it does
    return {"key": "a", "user": user}


@pytest.mark.parametrize("unit", [None, Unit("user", 100)])
def test_a_stream_of_records_at_their_steps_last_instant_is_on_time(unit):
    def build(pipeline):
        users = spread(pipeline, [(10 * step + 1, user) for step in range(12) for user in "uv"])
        users.is_bounded = False
        daily = users | beam.WindowInto(FixedWindows(10)) | beam.Distinct()
        records = daily | "Again" >> beam.Distinct() | beam.Map(slow_record)
        return records | PrivateCounts("key", ["a"], unit=unit, **EXACT)

    assert series(on_prism(build, streaming=True)) == list(range(2, 25, 2))


def test_a_stream_loses_no_state_when_a_worker_stalls(monkeypatch):
    """Prism would split the stalled bundle, and count a span's messages in two copies of state."""
    stalls, expected_parts = [1.5], assemble.expected_parts

    def stalled(message):
        if stalls and NOISY_PART.matches(message):
            time.sleep(stalls.pop())
        return expected_parts(message)

    def build(pipeline):
        records = stamped(pipeline, [(1, {"key": "a"})])
        records.is_bounded = False
        options = EXACT | {"steps": Steps("1970-01-01", "10s", 1), "cells_per_key": 1}
        return records | PrivateCounts("key", list("abcdefgh"), **options)

    monkeypatch.setattr(assemble, "expected_parts", stalled)
    answers = on_prism(build, streaming=True)
    assert not stalls
    assert [answer.estimate for answer in answers] == [1] + [0] * 7


def test_a_resumed_job_file_publishes_the_bytes_of_the_embedded_engine(tmp_path):
    axis = {"min": 0, "max": 8, "bins": 8}
    releases = {
        "hits": {"kind": "counts", "key": "key", "keys": ["a"], "sketch": {"width": 64}},
        "sum": {"kind": "sums", "key": "key", "keys": ["a"], "window": "2d"}
        | {"value": {"field": "x", "min": 0, "max": 8}},
        "map": {"kind": "ranges", "dimensions": {"x": axis}, "queries": {"low": {"x": [0, 3]}}},
        "pairs": {"kind": "join", "left": {"key": "key"}, "sketch": {"width": 64}},
    }
    prism, published = ["--runner=PrismRunner", f"--prism_location={os.environ['PRISM']}"], []
    for options in ([], prism):
        project = Project(
            tmp_path / str(len(options)),
            privacy={"rho": 0.5, "unit": {"field": "user", "max_events": 3}},
            releases=releases,
            output={"path": "out", "snapshot_every": 3},
        )
        events = [
            {"step": n % 8 + 1, "key": "a", "user": f"u{n % 7}", "x": n % 5} for n in range(60)
        ]
        project.add("events", events)
        project.run(4, options=options)
        project.run(options=options)
        published.append(project.published())
    assert published[0] == published[1]
    assert len(project.series("a", "hits")) == 8
