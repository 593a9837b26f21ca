"""Local days, weeks and months, against pandas; and steps with no end."""

import numpy as np
import pandas as pd
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from tests.support import START, Project

ZONE = "America/New_York"
HITS = {"kind": "counts", "key": "key", "keys": ["a"]}


def project_of(folder, every, count, zone=ZONE, **sections):
    """With an event on each side of every hour of 2024 and a little more."""
    hours = pd.date_range("2024-01-01", "2025-01-07", freq="h", tz=zone, unit="us")
    times = hours.union(hours[1:] - pd.Timedelta(1, "us")).tz_convert(zone)
    steps = {"start": "2024-01-01", "every": every, "count": count, "timezone": zone}
    project = Project(folder, steps=steps, **sections)
    micros = times.as_unit("us").asi8.tolist()
    project.add("events", [{"time": time, "key": "a", "user": "u"} for time in micros])
    return project, pd.Series(1, times)


@pytest.mark.slow
@pytest.mark.parametrize("zone", [ZONE, "Australia/Lord_Howe"])
@pytest.mark.parametrize(
    ("every", "rule", "count"), [("1d", "D", 366), ("1w", "W-MON", 52), ("1mo", "MS", 12)]
)
def test_steps_equal_pandas_across_both_clock_changes(tmp_path, zone, every, rule, count):
    project, events = project_of(tmp_path, every, count, zone, releases={"hits": HITS})
    project.run(count // 2)
    project.run()
    wanted = events.resample(rule, closed="left", label="right").sum()[:count]
    assert wanted.nunique() > 2
    assert project.series("a") == wanted.cumsum().tolist()
    assert [pd.Timestamp(row["time"]) for row in project.rows()] == wanted.index.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("every", "count", "window", "offset"),
    [("1d", 366, "1mo", {"months": 1}), ("1h", 1800, "1d", {"days": 1})],
)
def test_a_window_follows_the_calendar(tmp_path, every, count, window, offset):
    releases = {"hits": HITS | {"window": window}}
    project, events = project_of(tmp_path, every, count, releases=releases)
    project.run(count // 2)
    project.run()
    ends = pd.DatetimeIndex([row["time"] for row in project.rows()]).tz_convert(ZONE)
    starts = (ends.tz_localize(None) - pd.DateOffset(**offset)).tz_localize(ZONE, nonexistent="NaT")
    wanted = events.index.searchsorted(ends) - events.index.searchsorted(starts)
    assert (np.array(project.series("a")) == wanted)[starts.notna()].all()
    assert starts.isna().sum() <= 1


@pytest.mark.slow
def test_an_allowance_is_paid_each_local_month(tmp_path):
    unit = {"field": "user", "allowance": 3, "per": "1mo", "protect": "period"}
    privacy = {"rho": 1e12, "unit": unit}
    project, _ = project_of(tmp_path, "1d", 366, privacy=privacy, releases={"hits": HITS})
    project.run()
    days = pd.date_range("2024-01-01", periods=366)
    assert project.series("a") == (3 * days.month).tolist()


def test_a_period_that_ends_within_a_step_is_refused(tmp_path):
    privacy = {"rho": 1, "unit": {"field": "user", "allowance": 3, "per": "1mo"}}
    project, _ = project_of(tmp_path, "1w", 52, privacy=privacy)
    with pytest.raises(FastGameError, match="whole steps of 7d"):
        read_job(project.file)


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
def test_no_end_at_most_doubles_the_error_of_a_known_horizon(tmp_path, mechanism):
    def release(**count):
        steps, privacy = {"start": START, "every": "1s"} | count, {"rho": 1, "mechanism": mechanism}
        job = read_job(Project(tmp_path, steps=steps, privacy=privacy).file)
        return job.plan.releases[0].release

    endless = release()
    for step in (2**10, 2**10 + 1, 3000, 2**13, 2**16, 2**17, 100_000, 2**20, 2**22, 2**24):
        assert endless.variance(step) <= 4 * release(count=step).variance(step), step


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["avro", "csv"])
def test_where_takes_times(tmp_path, suffix):
    summer = {"min": "2024-06-01T00:00:00", "max": "2024-09-01T04:00:00Z"}
    releases = {"hits": HITS | {"where": {"time": summer}}}
    project, events = project_of(tmp_path, "1mo", 12, releases=releases)
    with pytest.raises(FastGameError, match="could be in America/New_York or in UTC"):
        read_job(project.file)
    pd.DataFrame({"time": events.index, "key": "a"}).to_csv(tmp_path / "in" / "events.csv")
    project.change(input={"path": f"in/*.{suffix}", "time": "time", "timezone": ZONE})
    project.run()
    wanted = (events * events.index.month.isin([6, 7, 8])).resample("MS").sum()[:12]
    assert project.series("a") == wanted.cumsum().tolist()
