"""The paths that a step waits for, and the settings that are refused."""

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from tests.support import Project


def paths(folder, wait_for, step=1, **steps):
    steps = {"start": "2024-03-30", "every": "1d", "wait_for": wait_for} | steps
    job = read_job(Project(folder / "100%d", steps=steps).file)
    found = job.wait_for.paths_of(job.plan.steps, step)
    return [path.removeprefix(f"{folder}/100%d/") for path in found]


def test_a_step_waits_for_every_date_that_it_spans(tmp_path):
    days = ["2024-03-30", "2024-03-31", "2024-04-01"]
    assert paths(tmp_path, {"files": "%F"}, every="3d") == days
    assert paths(tmp_path, {"files": "%F"}, start="2024-03-30T23:30:00Z") == days[:2]
    assert paths(tmp_path, {"files": ["%Y-%m", "%G-W%V"]}, 3) == ["2024-04", "2024-W14"]
    assert paths(tmp_path, {"files": "%F"}, 25, every="1h") == days[1:2]


def test_dates_and_hours_are_those_of_the_steps_zone(tmp_path):
    hours = paths(tmp_path, {"files": "%F/%H"}, 2, timezone="Europe/Berlin")
    assert hours == [f"2024-03-31/{hour:02d}" for hour in range(24) if hour != 2]


def test_a_file_that_covers_several_days_is_named_for_the_first(tmp_path):
    weekly = {"files": "%F", "every": "7d"}
    assert paths(tmp_path, weekly, 2, every="7d") == ["2024-04-06"]
    assert [paths(tmp_path, weekly, step) for step in (7, 8)] == [["2024-03-30"], ["2024-04-06"]]


def test_a_file_that_covers_all_the_steps_needs_no_date(tmp_path):
    whole = {"files": "all.csv", "every": "7d"}
    assert paths(tmp_path, whole, 7, count=7) == ["all.csv"]
    with pytest.raises(FastGameError, match="has no date"):
        paths(tmp_path, whole, count=8)


@pytest.mark.parametrize(
    ("wait_for", "message"),
    [
        ({}, "needs `files` or `units`"),
        ({"files": "in/_SUCCESS"}, "has no date"),
        ({"files": "in/%m-%d"}, "with its year"),
        ({"files": "in/%Y-%q"}, "`%q` is no field"),
        ({"files": "in/%Y%"}, "`%` is no field"),
        ({"files": "%F", "every": "36h"}, "whole steps"),
        ({"units": 500, "every": "7d"}, "how often `files` come"),
        ({"units": 20}, "from 100"),
        ({"unit": 200}, "Did you mean `units`"),
    ],
)
def test_a_wait_that_could_not_work_is_refused(tmp_path, wait_for, message):
    with pytest.raises(FastGameError, match=f"steps.wait_for.*{message}"):
        paths(tmp_path, wait_for)
