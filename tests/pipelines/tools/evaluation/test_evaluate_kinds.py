"""`evaluate` on means, distinct units, discovered keys and changed jobs, against pandas."""

import itertools
import json

import pandas as pd
import pytest

from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.commands import evaluate as command
from tests.pipelines.tools.every_kind import RELEASES, events, project_of
from tests.support import START, Project

FRAME = pd.DataFrame(events())


@pytest.fixture
def evaluate(capsys, monkeypatch):
    keys = (number.to_bytes(32, "little") for number in itertools.count())
    monkeypatch.setattr(command, "new_noise_key", keys.__next__)

    def printed(project, *flags, runs=2):
        capsys.readouterr()
        assert main(["evaluate", str(project.file), "--runs", str(runs), *flags]) == 0
        out = capsys.readouterr().out
        if "--json" in flags:
            return json.loads(out, parse_constant=pytest.fail)["releases"]
        return " ".join(out.split())

    return printed


def test_the_truth_is_that_of_pandas_and_without_noise_so_are_the_answers(tmp_path, evaluate):
    found = evaluate(project_of(tmp_path), "--json")
    keys, lately = FRAME.groupby("key"), FRAME[FRAME.step > 4].groupby("key").user.nunique()
    lately["lone"] = 0
    pairs = FRAME.groupby(["key", "side"]).size().items()
    pairs = {json.dumps(pair, separators=(",", ":")): count for pair, count in pairs}
    truths = {
        "all": {"total": len(FRAME)},
        "spent": {"total": FRAME.x.sum()},
        "recent_mean": {"total": FRAME.x[FRAME.step > 6].mean()},
        "ever": keys.user.nunique(),
        "found": keys.size(),
        "found_sum": keys.x.sum(),
    }
    truths |= dict.fromkeys(["pairs", "found_pairs"], pairs)
    truths |= dict.fromkeys(["mean", "found_mean"], keys.x.mean())
    truths |= dict.fromkeys(["people", "any_people", "found_people"], lately)
    for name in RELEASES:
        for query, figures in found[name]["queries"].items():
            assert figures["exact"] == pytest.approx(truths[name][query]), (name, query)
            assert figures["bounding"]["rmse"] < 1e-3
            if "lone" in query:
                assert figures["noise"]["rmse"] is None
            else:
                assert figures["noise"]["rmse"] < 1e-2, (name, query)
    assert found["found"]["queries"]["lone"]["total"]["bias"] == pytest.approx(-7 / 8)
    assert found["found"]["keys"] == {
        "in_input": 5,
        "found": 4,
        "share_of_events": pytest.approx(1 - 1 / len(FRAME)),
    }


def test_it_says_how_many_keys_were_found_and_draws_them(tmp_path, evaluate):
    project = project_of(tmp_path, only=["found", "found_mean", "mean"])
    words = evaluate(project, "--plot", str(tmp_path / "error.svg"))
    assert "found 4 of the 5 keys" in words
    assert "nan" not in words
    assert (tmp_path / "error.svg").exists()


def test_the_intervals_of_means_are_judged_as_they_are_published(tmp_path, evaluate):
    project = project_of(tmp_path, rho=0.005, only=["mean"])
    assert 0.93 < evaluate(project, "--json", runs=150)["mean"]["noise"]["coverage"] < 0.995


def test_clipping_and_the_limit_are_bounding(tmp_path, evaluate):
    value = {"field": "x", "min": 0, "max": 10}
    project = Project(
        tmp_path,
        privacy={"rho": 1e16, "unit": {"field": "user", "max_events": 1}},
        releases={
            "mean": {"kind": "means", "key": "key", "keys": ["a", "never"], "value": value},
            "people": {"kind": "distinct", "key": "key", "keys": ["b"]},
        },
    )
    sent = [(0.1, "a", "u", 30.0), (0.2, "b", "u", 1.0), (0.3, "a", "v", 4.0), (0.4, "b", "w", 0.0)]
    start = pd.Timestamp(START).value // 1000
    project.add("a", [dict(time=start + int(t * 1e6), key=k, user=u, x=x) for t, k, u, x in sent])
    found = evaluate(project, "--json")
    assert found["mean"]["queries"]["a"]["bounding"]["bias"] == pytest.approx(7 - 17)
    assert found["mean"]["queries"]["never"]["exact"] is None
    assert found["people"]["bounding"]["bias"] == -1


def test_tuning_counts_the_keys_that_an_allowance_would_hide(tmp_path, evaluate):
    unit = {"allowance": 60}
    project = project_of(tmp_path, rho=1.5, only=["found", "found_mean", "ever"], unit=unit)
    tuned = evaluate(project, "--tune", "--json")
    assert 3 <= tuned["found"]["best"] <= 10
    assert tuned["found_mean"]["best"] <= 10
    assert 1 <= tuned["ever"]["best"] <= 2


def test_a_calendar_window_in_a_job_with_no_end(tmp_path, evaluate):
    project = Project(
        tmp_path,
        steps={"start": "2020-01-01", "every": "1d", "timezone": "UTC"},
        releases={"hits": {"kind": "counts", "window": "1mo"}},
    )
    project.add("a", [{"step": step} for step in range(1, 76)])
    hits = evaluate(project, "--json")["hits"]
    assert hits["queries"]["total"]["exact"] == 29  # from 16 February to 16 March
    assert hits["total"]["rmse"] == 0


def test_a_changed_job_is_evaluated_without_what_it_retired(tmp_path, evaluate):
    project = project_of(tmp_path, only=["all", "ever"])
    project.change(privacy=project.settings["privacy"] | {"reserve": 0.5})
    project.run(4)
    ever, more = RELEASES["ever"] | {"keys": ["a", "b", "c"]}, {"from_reserve": 0.5}
    project.change(releases={"ever": ever, "mean": RELEASES["mean"] | more})
    found = evaluate(project, "--json")
    assert [*found] == ["ever", "mean"]
    assert all(each["total"]["rmse"] < 1e-3 for each in found.values())
    assert "as if it counted from step 1" in evaluate(project)
