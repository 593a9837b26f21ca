"""Every kind of release, from a real run to its figure."""

import shutil

import numpy as np
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines import Published
from tests.support import Project

pytestmark = pytest.mark.slow

VALUE = {"field": "x", "min": 0, "max": 8}
BY_KEY = {"key": "key", "keys": ["a"], "window": "1d"}
RELEASES = {
    "hits": {"kind": "counts", **BY_KEY},
    "found": {
        "kind": "counts",
        "key": "key",
        "keys": "discover",
        "select": "period",
        "per": "1d",
        "window": "1d",
    },
    "owed": {"kind": "sums", **BY_KEY, "value": VALUE | {"field": "y", "min": -8}},
    "mean": {"kind": "means", **BY_KEY, "value": VALUE},
    "median": {"kind": "quantiles", **BY_KEY, "value": VALUE, "quantiles": [0.5]},
    "active": {"kind": "distinct", "window": "2d"},
}


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """Step n has 100 n new users of key `a`, with the value n. An odd key has steps 1 and 3."""
    privacy = {"rho": 1e4, "unit": {"field": "user", "max_events": 2}}
    project = Project(tmp_path_factory.mktemp("kinds"), releases=RELEASES, privacy=privacy)
    events = [
        {"step": step, "key": key, "user": f"{step} {key} {user}", "x": step, "y": -1}
        for step in (1, 2, 3)
        for key in ["a", "nul\0"][: 1 + step % 2]
        for user in range(100 * step)
    ]
    project.add("all", events)
    project.run(until_step=3)
    return Published(project.out)


def rows_of(published, figure, entry=None):
    return published.table({"figures": {figure: entry}}).to_pylist()


def values(published, figure, entry=None):
    return [row["value"] for row in rows_of(published, figure, entry)]


def test_a_sum_of_negative_values_stays_negative(published):
    assert values(published, "owed") == pytest.approx([-100, -200, -300], abs=3)


def test_a_quantile_is_one_more_field_of_the_key(published):
    row = rows_of(published, "median")[1]
    assert (row["key"], row["quantile"], round(row["value"])) == ("a", "0.5", 2)
    assert round(published.ask("median", [("a", 0.5)])[0].estimate) == 3


def test_means_can_be_compared_and_not_added(published):
    growth = values(published, "c", {"change": "mean", "relative": True})
    assert growth == pytest.approx([1, 0.5], abs=0.05)
    with pytest.raises(FastGameError, match="`mean` cannot be added"):
        values(published, "mean", {"adds_up_to": "hits"})


def test_a_key_has_no_row_in_a_period_that_did_not_select_it(published):
    odd = [row for row in rows_of(published, "found") if row["key"] != "a"]
    assert [(row["key"], row["step"]) for row in odd] == [("nul\\x00", 1), ("nul\\x00", 3)]
    assert {row["key"] for row in rows_of(published, "c", {"change": "found"})} == {"a"}
    with pytest.raises(FastGameError, match="not been published in the period of step 2"):
        published.ask("found", "nul\0", step=2)
    with pytest.raises(FastGameError, match="discovered keys leave out"):
        values(published, "found", {"adds_up_to": "hits"})


def test_windows_of_distinct_units_are_compared_and_never_added(published):
    daily = values(published, "c", {"change": "active", "over": "1d"})
    assert daily == pytest.approx([800 - 400], abs=3)
    assert not values(published, "c", {"change": "active"})  # step 1 has only half a window
    assert published.ask("active")[0].since_step == 1
    with pytest.raises(FastGameError, match="windows do not add up"):
        published.ask("active", since=1)


def test_since_says_that_it_is_not_growth(published, caplog):
    (answer,) = published.ask("hits", since=2)
    assert answer.estimate == pytest.approx(300, abs=1)
    assert "total of the events after step 2" in caplog.text
    assert "This is not growth" in caplog.text


def test_changes_follow_the_allowances_that_a_job_chose(tmp_path):
    keys = [str(number) for number in range(400)]
    project = Project(
        tmp_path,
        privacy={"rho": 0.5, "unit": {"field": "user", "allowance": "auto", "per": "1d"}},
        releases={"hits": {"kind": "counts", "key": "key", "keys": keys}},
    )
    # The users grow busier, so the allowance and the noise rise. All other keys stay at zero.
    events = [
        {"step": step, "key": "0", "user": str(user)}
        for step in range(1, 9)
        for user in range(400)
        for _ in range(step)
    ]
    project.add("all", events)
    project.run()
    published = Published(project.out)
    stddevs = np.array([row.stddev for row in published.rows() if row.query == "1"])
    gains = np.sqrt(np.diff(stddevs**2))  # each period's noise is independent of those before
    assert gains.max() > 1.5 * gains.min()

    changes = rows_of(published, "c", {"change": "hits"})
    reaches = [row["high"] - row["raw"] for row in changes if row["key"] == "0"]
    assert reaches == pytest.approx(1.96 * gains, rel=0.01)
    assert published.ask("hits", "1", since=7)[0].stddev == pytest.approx(gains[-1], rel=0.01)

    shutil.rmtree(project.out / "allowances")
    with pytest.raises(FastGameError, match="lacks the allowances that `hits` chose"):
        Published(project.out)
