"""Windows of distinct units, `of`, quantiles and deviations, against pandas on real flights."""

import json

import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from benchmarks.flights import flights
from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms import PrivateReleases, Steps, Unit
from tests.support import Project, run_pipeline

START = "2013-01-01T00:00:00Z"
WEEKS = 7
BY_ORIGIN = {"key": "origin", "keys": ["EWR", "JFK", "LGA"]}
AIR_TIME = {"value": {"field": "air_time", "min": 30, "max": 400}}
BIN = 370 / 256
RELEASES = {
    "planes": {"kind": "distinct", "window": "21d"},
    "planes_by": {"kind": "distinct", "window": "14d", **BY_ORIGIN},
    "hashed": {"kind": "distinct", "window": "14d", **BY_ORIGIN, "sketch": {"width": 512}},
    "long": {"kind": "distinct", "window": "70d"},
    "routes": {"kind": "distinct", "of": "dest", **BY_ORIGIN},
    "found": {"kind": "distinct", "of": "dest", "key": "origin", "keys": "discover"},
    "recent_routes": {"kind": "distinct", "of": "dest", "window": "14d", **BY_ORIGIN},
    "quantiles": {"kind": "quantiles", "quantiles": [0.5, 0.9], **AIR_TIME},
    "medians": {"kind": "quantiles", **AIR_TIME, **BY_ORIGIN, "window": "7d"},
    "stddev": {"kind": "stddevs", **AIR_TIME},
    "stddevs": {"kind": "stddevs", **AIR_TIME, **BY_ORIGIN, "window": "14d"},
}


def truth(data, release, query, step):
    weeks = int(release.get("window", "700d")[:-1]) // 7
    if release["kind"] == "distinct" and "window" not in release:
        weeks = 1  # the unit's period
    data = data[data.step.between(step - weeks + 1, step)]
    if release["kind"] == "quantiles":
        query, quantile = json.loads(query) if "key" in release else (None, query)
    if "key" in release:
        data = data[data.origin == query]
    if release["kind"] == "distinct":
        return len(data.drop_duplicates(["tailnum", release.get("of", "tailnum")])), 1e-6
    times = data.air_time.clip(30, 400)
    if release["kind"] == "stddevs":
        return times.std(ddof=0), 1e-3
    return times.quantile(float(quantile), "lower"), BIN


@pytest.mark.slow
def test_each_form_equals_pandas_over_a_resumed_run(tmp_path):
    data = flights().select(["time_hour", "tailnum", "origin", "dest", "air_time"]).to_pandas()
    data["step"] = (data.time_hour - pd.Timestamp(START)).dt.days // 7 + 1
    data = data[data.tailnum.notna() & (data.step < WEEKS)]  # the last week is silent
    data.to_parquet(tmp_path / "flights.parquet")
    project = Project(
        tmp_path,
        input={"path": "flights.parquet", "time": "time_hour"},
        steps={"start": START, "every": "7d", "count": WEEKS},
        privacy={"rho": 1e17, "unit": {"field": "tailnum", "allowance": 200, "per": "7d"}},
        releases=RELEASES,
    )
    project.run(3)
    project.run()
    rows = project.rows()
    assert len(rows) == WEEKS * 26
    for row in rows:
        expected, tolerance = truth(data, RELEASES[row["release"]], row["query"], row["step"])
        if not np.isnan(expected):
            assert row["estimate"] == pytest.approx(expected, abs=tolerance), row


def test_a_window_of_a_calendar_month_counts_the_units_since_that_day_last_month(tmp_path):
    project = Project(
        tmp_path,
        steps={"start": "2020-01-01T00:00:00Z", "every": "1d", "count": 64},
        privacy={"rho": 1e12, "unit": {"field": "user", "max_events": 1}},
        releases={"active": {"kind": "distinct", "window": "1mo"}},
    )
    project.add("a", [{"step": 1, "user": "january"}, {"step": 32, "user": "february"}])
    project.run()
    assert project.series("total") == [1] * (31 + 29) + [0] * 4


@pytest.mark.slow
@pytest.mark.parametrize("unit", [Unit("user", 9), Unit("user", allowance=9, per="10s")])
def test_a_stream_counts_silent_units_and_late_events_for_the_rest_of_their_windows(unit):
    def event(time, user, x):
        return [TimestampedValue({"user": user, "x": x}, time)]

    stream = Stream().add_elements(event(1, "a", 2) + event(2, "a", 4))
    stream = stream.advance_watermark_to(10).advance_watermark_to(20)
    stream = stream.add_elements(event(15, "late", 6)).advance_watermark_to(30)
    stream = stream.advance_watermark_to(40).add_elements(event(3, "lapsed", 8))
    stream = stream.advance_watermark_to(50).advance_watermark_to_infinity()
    value = {"value": {"field": "x", "min": 0.5, "max": 8.5}}
    private = PrivateReleases(
        {
            "units": {"kind": "distinct", "window": "30s"},
            "values": {"kind": "distinct", "window": "30s", "of": lambda record: record["x"]},
            "median": {"kind": "quantiles", "quantiles": 0.45, "bins": 8, **value},
            "stddev": {"kind": "stddevs", **value},
        },
        unit=unit,
        steps=Steps("1970-01-01", "10s", 5),
        privacy=Privacy(rho=1e16),
    )
    answers = run_pipeline(lambda pipeline: pipeline | stream | private, streaming=True)

    def series(release):
        rows = sorted((each.step, each.estimate) for each in answers if each.release == release)
        return [estimate for _, estimate in rows]

    assert series("units") == [1, 1, 2, 1, 0]
    assert series("values") == [2, 2, 3, 1, 0]
    assert series("median") == pytest.approx([2, 2, 4, 4, 4], abs=0.5)
    assert series("stddev")[-1] == pytest.approx(np.std([2, 4, 6, 8]), abs=0.01)


def test_a_running_job_can_gain_keys_and_quantiles(tmp_path):
    value = {"field": "x", "min": 0, "max": 8}
    release = {"kind": "quantiles", "key": "key", "keys": ["a"], "value": value, "window": "3d"}
    project = Project(tmp_path, releases={"x": release})
    project.add("first", [{"step": 1, "key": "a", "x": 3.0}])
    project.run(2)
    project.change(releases={"x": release | {"keys": ["b", "a"], "quantiles": [0.5, 0.9]}})
    project.add("second", [{"step": 3, "key": "b", "x": 5.0}])
    project.run(3, noise_key=None)
    last = {row["query"]: round(row["estimate"]) for row in project.rows() if row["step"] == 3}
    assert last == {'["a","0.5"]': 3, '["a","0.9"]': 3, '["b","0.5"]': 5, '["b","0.9"]': 5}


X = {"value": {"field": "x", "min": 0, "max": 8}}


@pytest.mark.parametrize(
    ("release", "reason"),
    [
        ({"kind": "distinct", "window": "2d", "key": "k", "keys": "discover"}, "List the `keys`"),
        ({"kind": "distinct", "window": "34d"}, "Shorten the window"),
        ({"kind": "counts", "of": "k"}, "does not apply"),
        ({"kind": "quantiles", **X, "quantiles": [50]}, "above 0 and below 1"),
        ({"kind": "quantiles", **X, "quantiles": [0.5, 0.5]}, "different quantiles"),
        ({"kind": "quantiles", **X, "bins": 1}, "bins"),
        ({"kind": "quantiles", **X, "key": "k", "keys": "discover"}, "needs a list"),
        ({"kind": "stddevs", **X, "key": "k"}, "needs a list"),
        ({"kind": "stddevs", "value": X["value"] | {"min": 8}}, "must be below"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, release, reason):
    unit = {"field": "user", "allowance": 1, "per": "1d", "protect": "period"}
    project = Project(tmp_path, privacy={"rho": 1, "unit": unit}, releases={"x": release})
    with pytest.raises(FastGameError, match=reason):
        read_job(project.file)


@pytest.mark.slow
def test_a_stream_chooses_its_own_allowance_for_each_form():
    stream = Stream()
    for step in range(2):
        records = [{"user": user, "x": x} for user in range(50) for x in (2 + step, 6)]
        stream = stream.add_elements([TimestampedValue(each, 10 * step) for each in records])
        stream = stream.advance_watermark_to(10 * step + 10)
    stream = stream.advance_watermark_to(40).advance_watermark_to_infinity()
    private = PrivateReleases(
        {
            "units": {"kind": "distinct", "window": "20s"},
            "values": {"kind": "distinct", "of": "x"},
            "upper": {"kind": "quantiles", "quantiles": 0.9, **X},
            "stddev": {"kind": "stddevs", **X},
        },
        unit=Unit("user", allowance="auto", per="10s", protect="period"),
        steps=Steps("1970-01-01", "10s", 4),
        privacy=Privacy(rho=1e9),
    )
    answers = run_pipeline(lambda pipeline: pipeline | stream | private, streaming=True)
    found = {(each.release, each.step): each.estimate for each in answers}
    assert [found["units", step] for step in (1, 2, 3, 4)] == [50, 50, 50, 0]
    assert [found["values", step] for step in (1, 2, 3)] == [100, 100, 0]
    assert found["upper", 4] == pytest.approx(6, abs=0.05)
    assert found["stddev", 4] == pytest.approx(np.std([2, 6, 3, 6]), abs=0.01)
