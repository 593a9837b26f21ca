"""What every composite offers: `time`, secret rejects, and an account of itself."""

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.pipelines.cli import main
from fastgame_beam.transforms import PrivateCounts, PrivateJoinSize, PrivateReleases, Steps, Unit
from tests.support import START, Project, run_pipeline, stamped
from tests.transforms import job_twin
from tests.transforms.twins import EXACT, at, series

DAYS = {"steps": Steps(START, "1d", 3), "privacy": Privacy(1e12)}
SECOND_DAY = 1_577_923_200
HITS = {"kind": "counts", "key": "key", "keys": ["a"]}


class BrokenZone(tzinfo):
    def utcoffset(self, _):
        raise RuntimeError


def counts_by_day(times, **options):
    counts = PrivateCounts(time=lambda place: times[place], **DAYS, **options)
    return series(run_pipeline(lambda p: p | beam.Create(range(len(times))) | counts), "total")


@pytest.mark.slow
def test_a_time_may_be_of_any_usual_type_and_an_odd_one_changes_no_other():
    usual = [
        SECOND_DAY,
        SECOND_DAY + 0.5,
        np.int64(SECOND_DAY),
        Timestamp(SECOND_DAY),
        "2020-01-01T19:00:00-05:00",
        date(2020, 1, 2),
        datetime(2020, 1, 2),
        datetime(2020, 1, 1, 19, tzinfo=timezone(timedelta(hours=-5))),
        np.datetime64("2020-01-02", "ns"),
        pd.Timestamp("2020-01-02", tz=UTC),
    ]
    odd = [None, "soon", "1/2/2020", True, [1], float("nan"), 10**400, 1e300, b"\xff", "\ud800"]
    odd += [pd.NaT, np.datetime64("NaT", "s"), np.datetime64("99999"), MAX_TIMESTAMP]
    odd += [datetime(2020, 1, 2, tzinfo=BrokenZone()), datetime.max]
    assert counts_by_day(usual + odd) == [0, len(usual), len(usual)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "options"),
    [
        (SECOND_DAY * 1000, {"time_unit": "ms"}),
        ("02/01/2020", {"time_format": "%d/%m/%Y"}),
        (datetime(2020, 1, 1, 19), {"timezone": "America/New_York"}),
    ],
)
def test_times_are_read_as_stated(time, options):
    assert counts_by_day([time], **options) == [0, 1, 1]


def test_times_in_another_unit_are_refused():
    with pytest.raises(Exception, match=r"no usable time"):
        counts_by_day([SECOND_DAY * 1000])


@pytest.mark.slow
def test_in_a_stream_time_picks_the_step_and_cannot_move_the_watermark():
    stream = Stream().add_elements([at(1, time=115), at(1, time=2)]).advance_watermark_to(5)
    stream.add_elements([at(6, time=3)]).advance_watermark_to(20)
    stream.add_elements([at(45, time=4)]).advance_watermark_to_infinity()
    counts = PrivateCounts("key", ["a"], time="time", **EXACT)
    found = series(run_pipeline(lambda p: p | stream | counts, streaming=True))
    assert found == [2, 2] + [3] * 9 + [4]


def both_outputs(results):
    timed = beam.Map(lambda reject, at=beam.DoFn.TimestampParam: (float(at), *reject))
    return (results["answers"], results["secret_rejects"] | timed) | beam.Flatten()


@pytest.mark.slow
@pytest.mark.parametrize("streaming", [False, True])
def test_rejects_come_out_once_with_their_reasons_and_change_no_answer(key_file, streaming):
    records = [{"key": "a", "user": 1, "x": 1}] * 2  # one is over the limit, which is no fault
    records += [{"key": "a"}, {"user": 2}, {"key": "a", "user": 3, "x": "?"}]
    releases = {"hits": HITS, "sum": {"kind": "sums", "value": {"field": "x", "min": 0, "max": 1}}}

    def build(pipeline, rejects):
        stream = Stream().add_elements([at(n, **{"key": None} | r) for n, r in enumerate(records)])
        given = pipeline | stream if streaming else stamped(pipeline, [*enumerate(records)])
        options = {"privacy": Privacy(1), "unit": Unit("user", 1), "key_file": key_file}
        composite = PrivateReleases(releases, **EXACT | options)
        return (
            both_outputs(given | composite.with_secret_rejects()) if rejects else given | composite
        )

    found = run_pipeline(lambda p: build(p, True), streaming=streaming)
    no_sum = "no finite number in `x`, so left out of sum"
    assert sorted((own[0], own[1].get("user"), own[2]) for own in found if len(own) == 3) == [
        (2, None, "no unit in `user`"),
        (3, 2, f"{no_sum}; no key in `key`, so left out of hits"),
        (4, 3, no_sum),
    ]
    plain = run_pipeline(lambda p: build(p, False), streaming=streaming)
    assert sorted(own for own in found if len(own) > 3) == sorted(plain)


@pytest.mark.slow
def test_the_rejects_of_two_inputs_come_together():
    def build(pipeline):
        sides = {s: stamped(pipeline, [(1, {s: 1}), (2, s)], s) for s in ("left", "right")}
        join = PrivateJoinSize("left", "right", **EXACT).with_secret_rejects()
        return (sides | join)["secret_rejects"] | beam.Keys()

    assert sorted(run_pipeline(build)) == ["left", "right"]


@pytest.mark.slow
def test_it_explains_itself_as_plan_does(tmp_path, capsys):
    project = Project(
        tmp_path / "job",
        steps=job_twin.STEPS,
        privacy=job_twin.BUDGET | {"unit": job_twin.UNITS["allowance"]},
        releases=job_twin.RELEASES,
        output={"path": "out", "snapshot_every": 4},
    )
    assert main(["plan", str(project.file)]) == 0
    planned = capsys.readouterr().out.replace("input.expected_events", "expected_events")
    assert job_twin.composite(tmp_path, "allowance").explain().split() == planned.split()


def test_the_explanation_is_of_the_noise_that_is_drawn_and_never_promises_more(caplog):
    options = {"steps": Steps(START, "1d", 366), "privacy": Privacy(epsilon=1, delta=1e-6)}
    batch, stream = (PrivateCounts("key", ["a"], **options) for _ in range(2))
    assert "epsilon = 1.0001 " in batch.explain()
    assert "These figures are for a stream" in batch.explain()

    answers = run_pipeline(lambda p: stamped(p, []) | batch)
    assert "epsilon = 1 " in batch.explain()
    assert re.search(rf" {max(answer.stddev for answer in answers):.3g} ", batch.explain())
    assert "meets both" not in caplog.text

    _ = beam.Pipeline("FnApiRunner") | Stream() | stream
    assert "epsilon = 1.0001 " in stream.explain()
    assert "a new one meets both with rho = 0.02801" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("source", [Stream(), beam.Create([{}])], ids=["stream", "batch"])
def test_the_graph_shows_public_parameters_and_never_the_key(tmp_path, source):
    composite, pipeline = job_twin.composite(tmp_path, "allowance"), beam.Pipeline("FnApiRunner")
    (tmp_path / "key").write_bytes(key := np.random.default_rng(0).bytes(32))
    records = pipeline | source
    _ = records | "Private" >> composite.with_secret_rejects()
    graph = pipeline.to_runner_api()
    assert not job_twin.holds_key(graph, key)
    (own,) = (t for t in graph.components.transforms.values() if t.unique_name == "Private")
    shown = b" ".join(item.payload for item in own.display_data)
    for text in ("all events of any one `user`", "unit.allowance", "steps.count", "found.rho"):
        assert text.encode() in shown

    _ = records | "Leak" >> beam.Map(lambda _: key)
    assert job_twin.holds_key(pipeline.to_runner_api(), key)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key_file": bytes(32)}, "copied into the job graph"),
        ({"output": "out"}, r"output=Output\("),
        ({"unit": "user"}, r"unit=Unit\("),
        ({"time": 5}, "`time` must be a field's name or a function"),
        ({"time_unit": "sec"}, "`time_unit` cannot be"),
        ({"time_unit": "s", "time_format": "%Y"}, "not both"),
        ({"timezone": "Mars/Olympus"}, "Mars/Olympus"),
    ],
)
def test_bad_arguments_are_refused_at_construction(options, message):
    with pytest.raises(FastGameError, match=message):
        PrivateCounts("key", ["a"], **EXACT | options)
