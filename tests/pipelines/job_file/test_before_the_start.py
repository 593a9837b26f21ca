"""Events from before `steps.start`."""

import pytest

from fastgame_beam.core import FastGameError
from tests.support import START, Project

HITS = {"kind": "counts", "key": "key", "keys": ["a"]}
DAILY = HITS | {"window": "1d"}
ONE_EACH = {"rho": 1e12, "unit": {"field": "user", "max_events": 2}}
EVENTS = [{"step": step, "key": "a", "user": "u"} for step in (-3, 0, 1, 2)]


def ran(folder, events=EVENTS, **sections):
    project = Project(folder, **sections)
    project.add("events", events)
    project.run(3)
    return project


def test_they_count_in_running_totals_and_in_no_window(tmp_path):
    project = ran(tmp_path, releases={"total": HITS, "daily": DAILY})
    assert project.series("a", "total") == [3, 4, 4]
    assert project.series("a", "daily") == [1, 1, 0]


def test_where_only_windows_are_published_they_use_up_no_limit(tmp_path):
    assert ran(tmp_path, releases={"daily": DAILY}, privacy=ONE_EACH).series("a") == [1, 1, 0]


def test_they_can_be_left_out_altogether(tmp_path):
    steps = {"start": START, "every": "1d", "count": 8, "before_start": "ignore"}
    assert ran(tmp_path, steps=steps, privacy=ONE_EACH).series("a") == [1, 2, 2]


def test_one_that_was_kept_keeps_its_deletion(tmp_path):
    project = ran(
        tmp_path,
        [EVENTS[0] | {"sign": 1}, EVENTS[3] | {"sign": -1}],
        input={"path": "in/*.avro", "time": "time", "sign": "sign"},
        releases={"total": HITS, "daily": DAILY},
        privacy=ONE_EACH,
    )
    assert project.series("a", "total") == [1, 0, 0]
    assert project.series("a", "daily") == [0, -1, 0]


def test_an_unknown_choice_is_refused(tmp_path):
    with pytest.raises(FastGameError, match="ignore"):
        ran(tmp_path, steps={"start": START, "every": "1d", "count": 8, "before_start": "ignor"})


def test_they_are_not_in_a_window_as_long_as_the_horizon(tmp_path):
    project = ran(tmp_path, releases={"all": HITS | {"window": "8d"}})
    project.add("late", EVENTS[:1])
    project.run(4)
    assert project.series("a") == [1, 2, 2, 2]
