"""What a job is told at its last step must work for that job."""

import logging

import pytest

from fastgame_beam.core import FastGameError
from tests.support import START, Project

HITS = {"kind": "counts", "key": "key", "keys": ["a"]}
FOUND = HITS | {"keys": "discover"}
WHOLE_WINDOW = HITS | {"window": "2d"}
ALLOWANCE = {"field": "user", "allowance": 2, "per": "1d"}


def days(count):
    return {"start": START, "every": "1d", "count": count}


def advice_at_the_end(project, caplog):
    """From the last run, and from one that finds a new file and no step left."""
    project.add("first", [{"step": 1, "key": "a", "user": "u"}])
    caplog.set_level(logging.INFO, "fastgame_beam")
    project.run()
    project.add("second", [{"step": 3, "key": "a", "user": "u"}])
    project.run()
    last, idle = (message for message in caplog.messages if "`steps.count`" in message)
    assert idle.startswith("1 new input file came")
    assert last.partition(". ")[2] == idle.partition(". ")[2]
    return last


@pytest.mark.slow
@pytest.mark.parametrize(
    "unit", [{"field": "user", "max_events": 2}, ALLOWANCE | {"protect": "period"}]
)
def test_a_job_that_can_raise_its_count_is_told_to(tmp_path, caplog, unit):
    project = Project(tmp_path, steps=days(2), privacy={"rho": 1, "unit": unit})
    assert "To go on, raise `steps.count`" in advice_at_the_end(project, caplog)
    project.change(steps=days(3))
    project.run()
    assert len(project.series("a")) == 3


@pytest.mark.parametrize(
    "settings",
    [
        {
            "privacy": {"rho": 1, "unit": {"field": "user", "allowance": 2}},
            "releases": {"users": {"kind": "distinct"}},
        },
        {"privacy": {"rho": 1}, "releases": {"found": FOUND}},
        {"releases": {"hits": WHOLE_WINDOW}},
    ],
)
def test_a_job_that_cannot_is_told_to_start_another(tmp_path, caplog, settings):
    project = Project(tmp_path, steps=days(2), **settings)
    advice = advice_at_the_end(project, caplog)
    assert "cannot be raised" in advice and "a new budget" in advice
    project.change(steps=days(3))
    with pytest.raises(
        FastGameError, match=r"cannot be raised|window` changed|remembers the units"
    ):
        project.run()


def test_a_job_that_protects_all_time_is_told_what_another_term_costs(tmp_path, caplog):
    project = Project(tmp_path, steps=days(2), privacy={"rho": 1, "unit": ALLOWANCE})
    assert "spends rho again: pass `--accept-guarantee`" in advice_at_the_end(project, caplog)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [FOUND, WHOLE_WINDOW])
def test_the_other_releases_go_on_once_one_that_cannot_is_retired(tmp_path, caplog, ending):
    releases = {"hits": HITS, "ending": ending}
    project = Project(tmp_path, steps=days(2), privacy={"rho": 1}, releases=releases)
    assert "retire `ending`" in advice_at_the_end(project, caplog)
    project.change(steps=days(3), releases={"hits": HITS})
    project.run()
    assert len(project.series("a", "hits")) == 3
    assert "All 3 steps are released. To go on, raise" in caplog.text
