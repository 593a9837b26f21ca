"""With one noise key, a pipeline must equal the in-memory class to the last bit."""

import json
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

from fastgame_beam import core
from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.transforms import (
    Output,
    PrivateCounts,
    PrivateJoinSize,
    PrivateRangeCounts,
    ReadEvents,
    Steps,
    Unit,
)
from tests.support import KEY, START, during, run_pipeline, stamped, write_events
from tests.transforms.twins import (
    AXES,
    EXACT,
    KEYS,
    KINDS,
    SMALL,
    STEPS,
    as_stream,
    at,
    expected,
    numbers,
    random_events,
    series,
)


@pytest.mark.slow
@pytest.mark.parametrize("streaming", [False, True], ids=["batch", "stream"])
@pytest.mark.parametrize(
    ("cells_per_key", "mechanism", "count"),
    [(None, "fastgame", 60), (1, "fastgame", 60), (5, "blt", 60), (None, "fastgame", 0)],
)
def test_every_kind_equals_its_in_memory_twin(key_file, streaming, cells_per_key, mechanism, count):
    events, privacy = random_events(count), Privacy(0.5, mechanism=mechanism)
    options = {"steps": STEPS, "privacy": privacy, "sign": "sign", "cells_per_key": cells_per_key}

    def build(pipeline):
        records = (
            pipeline | as_stream(events, [10, 25, 95]) if streaming else stamped(pipeline, events)
        )
        parts = []
        for kind, (composite, *_) in KINDS.items():
            own = key_file.with_name(kind)  # twins of one kind have one name
            own.write_bytes(KEY)
            answers = records | kind >> composite(key_file=own, **options)
            parts.append(answers | f"Tag {kind}" >> beam.Map(lambda a, kind=kind: (kind, a)))
        return parts | beam.Flatten()

    answers = run_pipeline(build, streaming=streaming)
    for kind in KINDS:
        found = numbers(answer for tag, answer in answers if tag == kind)
        assert found == expected(kind, events, privacy), kind


@pytest.mark.slow
def test_a_step_appears_when_the_watermark_passes_its_end():
    stream = Stream().add_elements([at(1)]).advance_watermark_to(9.999).add_elements([at(9.999)])
    stream.advance_watermark_to(10).add_elements([at(10)]).advance_watermark_to(75)
    stream.add_elements([at(75)]).advance_watermark_to_infinity()

    def build(pipeline):
        records = pipeline | stream
        steps = records | PrivateCounts("key", ["a"], **EXACT) | beam.Map(lambda a: a.step)
        marks = records | beam.Map(lambda _, at=beam.DoFn.TimestampParam: f"event {float(at):g}")
        return (steps, marks) | beam.Flatten()

    seen = run_pipeline(build, streaming=True)
    assert seen[:4] == ["event 1", "event 9.999", 1, "event 10"]
    assert (sorted(seen[4:10]), seen[10]) == ([2, 3, 4, 5, 6, 7], "event 75")


@pytest.mark.slow
@pytest.mark.parametrize(("lateness", "wanted"), [("0s", [0, 0, 1]), ("15s", [1, 1, 1])])
@pytest.mark.parametrize("unit", [None, Unit("key", 5)])
def test_a_late_event_counts_from_the_first_unreleased_step(lateness, wanted, unit):
    stream = Stream().advance_watermark_to(24).add_elements([at(3)]).advance_watermark_to_infinity()
    steps = Steps("1970-01-01", "10s", 3, allowed_lateness=lateness)
    counts = PrivateCounts("key", ["a"], steps=steps, privacy=Privacy(1e12), unit=unit)
    assert series(run_pipeline(lambda p: p | stream | counts, streaming=True)) == wanted


@pytest.mark.slow
def test_a_long_jump_of_the_watermark_keeps_each_event_in_its_step_with_units():
    times = [2999, 5, 1700, 64, 63, 1701]
    stream = Stream().add_elements([at(t) for t in times]).advance_watermark_to(2500)
    steps, stream = Steps("1970-01-01", "1s", 3000), stream.advance_watermark_to_infinity()
    counts = PrivateCounts("key", ["a"], steps=steps, privacy=Privacy(1e12), unit=Unit("key", 4))
    found = series(run_pipeline(lambda p: p | stream | counts, streaming=True))
    assert found == [sum(t < step for t in (5, 63, 64, 1700)) for step in range(1, 3001)]


def test_a_watermark_at_infinity_publishes_no_future_step():
    start = datetime.fromtimestamp(int(time.time()) - 2 * 86_400 - 40_000, UTC)
    counts = PrivateCounts("key", ["a"], steps=Steps(start, "1d", 2**40), privacy=Privacy(1))
    stream = Stream().add_elements([at(start.timestamp())]).advance_watermark_to_infinity()
    answers = run_pipeline(lambda p: p | stream | counts, streaming=True)
    assert sorted(answer.step for answer in answers) == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("cells_per_key", [None, 1])
def test_ad_hoc_queries_share_the_noise_and_late_ones_wait_for_the_next_step(
    key_file, cells_per_key
):
    stream = Stream().add_elements([at(1), at(2, "b"), at(31, "b")], "events")
    stream.add_elements([TimestampedValue("b", 15), TimestampedValue(None, 15)], "queries")
    for tag in ("events", "queries"):
        stream.advance_watermark_to(30, tag)
    stream.add_elements([TimestampedValue(("late", "b"), 0)], "queries")
    for tag in ("events", "queries"):
        stream.advance_watermark_to_infinity(tag)
    options = {"privacy": Privacy(0.5), "sketch": SMALL}
    counts = PrivateCounts(
        "key", steps=STEPS, key_file=key_file, cells_per_key=cells_per_key, **options
    )
    answers = run_pipeline(lambda p: (p | stream) | counts, streaming=True)

    twin = core.Counts(horizon=12, noise_key=KEY, **options)
    twin.add(1, ["a", "b"])
    twin.add(4, ["b"])
    wanted = [(name, step, *twin.read(step, ["b"])["b"]) for name, step in (("b", 2), ("late", 4))]
    assert sorted((a.query, a.step, *a[4:]) for a in answers) == wanted


def test_ad_hoc_rectangles_are_answered_in_batch():
    def build(pipeline):
        records = stamped(pipeline, [(1, {"x": 2, "y": 1}), (25, {"x": 7, "y": 1})])
        queries = stamped(
            pipeline, [(12, {"x": (0, None)}), (29, {}), (29, {"z": (0, 1)})], "Asked"
        )
        return {"events": records, "queries": queries} | PrivateRangeCounts(AXES, **EXACT)

    assert [(a.query, a.step, a.estimate) for a in run_pipeline(build)] == [
        ("x=0:", 2, 1),
        ("all", 3, 2),
    ]


@pytest.mark.slow
def test_a_join_takes_two_collections_of_objects():
    def build(pipeline):
        left = stamped(
            pipeline,
            [(1, SimpleNamespace(customer=7)), (11, SimpleNamespace(customer=7))],
            "Orders",
        )
        right = stamped(pipeline, [(1, {"user": {"id": "7"}}), (1, {"user": None})], "Users")
        return {"left": left, "right": right} | PrivateJoinSize("customer", "user.id", **EXACT)

    assert series(run_pipeline(build), "size") == [1] + [2] * 11


@pytest.mark.slow
@pytest.mark.parametrize("streaming", [False, True])
def test_a_window_is_the_difference_of_running_totals_under_the_same_noise(key_file, streaming):
    events, privacy = random_events(60), Privacy(0.5)
    counts = PrivateCounts(
        "key", KEYS, steps=STEPS, privacy=privacy, sign="sign", window="30s", key_file=key_file
    )
    answers = run_pipeline(
        lambda p: (
            (p | as_stream(events, [10, 25, 95]) if streaming else stamped(p, events)) | counts
        ),
        streaming=streaming,
    )
    running = [0, 0, 0] + [row[1] for row in expected("counts", events, privacy)[::3]]
    assert series(answers) == [running[i + 3] - running[i] for i in range(12)]


@pytest.mark.slow
def test_a_windows_error_bar_matches_its_spread():
    counts = PrivateCounts("key", range(4000), steps=STEPS, privacy=Privacy(0.01), window="20s")
    answers = run_pipeline(lambda p: stamped(p, []) | counts)
    for step in range(1, 13):
        own = [answer for answer in answers if answer.step == step]
        assert np.std([a.estimate for a in own]) == pytest.approx(own[0].stddev, rel=0.07)


def test_fixed_windows_are_merged_and_sliding_ones_refused():
    def build(pipeline, windows):
        records = stamped(pipeline, [(1, {"key": "a"}), (50, {"key": "a"})])
        return records | beam.WindowInto(windows) | PrivateCounts("key", ["a"], **EXACT)

    assert series(run_pipeline(lambda p: build(p, FixedWindows(7)))) == [1] * 5 + [2] * 7
    with pytest.raises(FastGameError, match="several windows"):
        run_pipeline(lambda p: build(p, SlidingWindows(10, 5)))


def test_records_without_timestamps_are_refused():
    with pytest.raises(Exception, match="no timestamps"):
        run_pipeline(
            lambda p: p | beam.Create([{"key": "a"}]) | PrivateCounts("key", ["a"], **EXACT)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (EXACT | {"unti": None}, "Did you mean `unit`"),
        ({"steps": STEPS}, "privacy=Privacy"),
        (EXACT | {"window": "15s"}, "whole steps of 10s"),
        (EXACT | {"cells_per_key": 0}, "cells_per_key"),
        (EXACT | {"unit": Unit("user", 1), "sign": "sign"}, "at least 2"),
    ],
)
def test_bad_arguments_are_refused_at_construction(options, message):
    with pytest.raises(FastGameError, match=message):
        PrivateCounts("key", ["a"], **options)


@pytest.mark.slow
def test_the_source_and_the_sink_publish_once(tmp_path):
    write_events(tmp_path / "in.avro", [{"step": 2, "key": "a"}, {"key": "a"}])
    options = {"steps": Steps(START, "1d", 2), "privacy": Privacy(1e12)}

    def build(pipeline):
        records = pipeline | ReadEvents(tmp_path / "*.avro", time="time")
        return records | PrivateCounts("key", ["a"], output=Output(tmp_path / "out"), **options)

    answers = run_pipeline(build)
    assert series(answers) == [0, 1]
    assert answers[0].time.timestamp() * 1e6 == (during(1) + during(2)) / 2
    row = json.loads((tmp_path / "out/releases/step-000002.jsonl").read_text())
    assert row == answers[1]._asdict() | {"time": "2020-01-03T00:00:00Z"}
    assert json.loads((tmp_path / "out/manifest.json").read_text())["rho"] == 1e12
    with pytest.raises(Exception, match="already has releases"):
        run_pipeline(build)
