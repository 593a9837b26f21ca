"""`select: period` and `min_count`, for releases that discover their keys."""

import json

import numpy as np
import pytest

from benchmarks.flights import flights
from fastgame_beam.core import Privacy
from fastgame_beam.core.cells.candidates import Candidates, sightings
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.discovered import SIGN, spelt, texts_of
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms import PrivateReleases
from tests.pipelines.test_discovery import ALLOWANCE, FOUND, VALUE, crowd, ran
from tests.support import KEY, START, Project, run_pipeline, stamped
from tests.transforms.twins import STEPS, as_stream

BY_PERIOD = FOUND | {"select": "period"}
EACH_DAY = {"field": "user", "allowance": 2, "per": "1d", "protect": "period"}


def release_of(folder, release, privacy=None, **sections):
    project = Project(folder, privacy=privacy or {"rho": 0.5}, releases={"a": release}, **sections)
    return read_job(project.file).plan.releases[0].release


def send(block, release, step, keys, count):
    _, updates = release.sketch.extract(spelt([f"k{key}" for key in keys])[0], [], 0)
    updates[:, SIGN] = count
    for _, message in sightings(np.full(len(updates), step), updates):
        block.take(message)


def read(block, step):
    found, cells = block.read(range(step, step + 1))
    return dict(zip(texts_of(found[:, 1:]), cells[0].tolist(), strict=True))


@pytest.mark.slow
def test_with_negligible_noise_each_form_equals_pandas_on_the_flights(tmp_path):
    frame = flights().slice(0, 27_000).to_pandas().dropna(subset="tailnum")
    frame.to_parquet(tmp_path / "flights.parquet")
    found = {"key": "dest", "keys": "discover", "min_count": 25}
    weekly = found | {"select": "period", "per": "7d"}
    miles = {"value": {"field": "distance", "min": 0, "max": 8192}}
    project = Project(
        tmp_path,
        input={"path": "flights.parquet", "time": "time_hour"},
        steps={"start": "2013-01-01T00:00:00Z", "every": "1d", "count": 21},
        privacy={"rho": 1e18, "unit": {"field": "tailnum", "max_events": 80}},
        releases={
            "ever": found | {"kind": "counts", "window": "3d"},
            "counts": weekly | {"kind": "counts"},
            "daily": weekly | {"kind": "counts", "window": "1d"},
            "sums": weekly | miles | {"kind": "sums"},
            "means": weekly | miles | {"kind": "means"},
            "distinct": weekly | {"kind": "distinct", "min_count": 2},
        },
    )
    project.run(9)
    project.run()

    day = frame.time_hour.dt.dayofyear
    wanted = {}
    for step in range(1, 22):
        so_far = frame[day <= step].groupby("dest").size()
        recent = frame[day.between(step - 2, step)].groupby("dest").size()
        today = frame[day == step].groupby("dest").size()
        week = frame[day.between(step - (step - 1) % 7, step)].groupby("dest")
        # The threshold is `min_count` plus the 80 flights that one plane may have.
        answers = {
            "ever": recent.reindex(so_far.index, fill_value=0)[so_far >= 105],
            "counts": week.size()[week.size() >= 105],
            "daily": today.reindex(week.size().index, fill_value=0)[week.size() >= 105],
            "sums": week.distance.sum()[week.size() >= 105],
            "means": week.distance.mean()[week.size() >= 105],
            "distinct": week.tailnum.nunique()[week.tailnum.nunique() >= 82],
        }
        for name, values in answers.items():
            wanted |= {(name, step, key): value for key, value in values.items()}
    rows = {(row["release"], row["step"], row["query"]): row["estimate"] for row in project.rows()}
    assert rows == pytest.approx(wanted, abs=0.5)
    assert {name for name, _, _ in rows} == {*project.settings["releases"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "unit",
    [ALLOWANCE, ALLOWANCE | {"protect": "period"}, ALLOWANCE | {"protect": "4d"}],
    ids=["all", "period", "term"],
)
def test_a_key_is_published_only_in_the_periods_in_which_it_passes(tmp_path, unit):
    events = [*crowd("early", 30, 1), *crowd("early", 2, 3), *crowd("early", 40, 8)]
    events += [*crowd("slow", 7, 3), *crowd("slow", 7, 4), *crowd("slow", 7, 5)]
    releases = {
        "counts": BY_PERIOD | {"min_count": 8},
        "people": BY_PERIOD | {"min_count": 8, "kind": "distinct"},
    }
    project = ran(tmp_path, events, 3, rho=1e12, unit=unit, releases=releases)
    rows = [(r["release"], r["step"], r["query"], r["estimate"]) for r in project.rows()]
    counts = [(1, "early", 30), (2, "early", 30), (4, "slow", 14), (8, "early", 40)]
    assert [row[1:] for row in rows if row[0] == "counts"] == counts
    # The same seven people came on both days.
    assert [row[1:] for row in rows if row[0] == "people"] == counts[:2] + counts[3:]


@pytest.mark.slow
def test_pieces_publish_the_same_bytes_as_one_run(tmp_path):
    events = [e for step in range(1, 9) for n in range(6) for e in crowd("k" * 5 * n, 40 * n, step)]
    releases = {
        "period": BY_PERIOD | {"min_count": 50},
        "means": BY_PERIOD | VALUE | {"kind": "means", "window": "1d"},
        "recent": FOUND | {"window": "3d", "min_count": 150},
    }
    whole = ran(tmp_path / "1", events, releases=releases)
    assert whole.published() == ran(tmp_path / "2", events, 1, 2, 5, releases=releases).published()
    assert {row["release"] for row in whole.rows()} == {*releases}


@pytest.mark.slow
def test_a_stream_gives_the_answers_of_a_batch(key_file):
    events = [(at, {"key": key}) for at in range(0, 120, 2) for key in ["a", str(at // 40)] * 4]
    releases = {"top": BY_PERIOD | {"per": "30s", "min_count": 25}}
    options = {"steps": STEPS, "privacy": Privacy(2), "key_file": key_file, "edition": 2}
    batch = run_pipeline(lambda p: stamped(p, events) | PrivateReleases(releases, **options))
    stream = run_pipeline(
        lambda p: p | as_stream(events, [25, 45, 110]) | PrivateReleases(releases, **options),
        streaming=True,
    )
    assert sorted(stream) == sorted(batch)
    assert [answer.step for answer in sorted(batch) if answer.query == "0"] == [2, 3]


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
@pytest.mark.parametrize(
    "more",
    [
        {"select": "period", "per": "4d"},
        {"select": "period", "per": "4d", "window": "1d"},
        {"select": "period", "per": "1mo"},
        {"window": "3d"},
    ],
)
def test_a_key_that_is_first_read_late_has_the_stated_error_and_no_bias(tmp_path, mechanism, more):
    steps = {"start": START, "every": "1d", "count": 70}
    privacy = {"rho": 0.005, "mechanism": mechanism}
    release = release_of(tmp_path, FOUND | more | {"min_count": 9}, privacy, steps=steps)
    block = Candidates(release, release.sketch, KEY)
    sent = {61: 8, 63: 1000}
    for step in range(1, 65):
        send(block, release, step, range(3000 * (step in sent)), sent.get(step, 0))
        answers = [*read(block, step).values()]
        if step >= 63:
            truth = sum(n for at, n in sent.items() if at > release.since(step))
            stddev = np.sqrt(release.variance(step))
            assert len(answers) == 3000
            assert np.mean(answers) == pytest.approx(truth, abs=0.07 * stddev)
            assert np.std(answers) == pytest.approx(stddev, rel=0.05)


def test_a_key_under_min_count_is_never_read_and_a_period_leaves_nothing(tmp_path):
    release = release_of(tmp_path, BY_PERIOD | {"per": "2d", "min_count": 5})
    block = Candidates(release, release.sketch, KEY)
    empty = len(block.dump(whole=True))
    send(block, release, 1, range(1000), 4)
    send(block, release, 2, range(10), 1)
    read(block, 1)
    assert block.reads == 0
    read(block, 2)
    assert block.reads == 10
    assert len(block.dump(whole=True)) == empty


def test_a_published_key_stays_when_deletions_take_it_under_min_count(tmp_path):
    """If it vanished, that would reveal its exact count."""
    release = release_of(tmp_path, FOUND | {"min_count": 5}, {"rho": 1e12})
    block = Candidates(release, release.sketch, KEY)
    send(block, release, 1, [0], 9)
    send(block, release, 2, [0], -8)
    assert [read(block, step) for step in (1, 2)] == [{"k0": 9}, {"k0": 1}]


def test_late_periods_of_one_unit_do_not_pile_up_and_publish_its_key(tmp_path):
    project = Project(tmp_path, privacy={"rho": 1e12, "unit": EACH_DAY}, releases={"a": BY_PERIOD})
    project.add("first", crowd("common", 9))
    project.run(6)
    late = [event for day in range(1, 8) for event in crowd("own", 1, day) * 2]
    project.add("late", late + crowd("common", 9, 7))
    project.run()
    assert [(row["step"], row["query"]) for row in project.rows()] == [(1, "common"), (7, "common")]


def test_an_endless_horizon_does_not_raise_the_threshold_of_a_period(tmp_path):
    privacy = {"rho": 0.015, "unit": EACH_DAY}
    short = release_of(tmp_path, BY_PERIOD, privacy)
    endless = release_of(tmp_path, BY_PERIOD, privacy, steps={"start": START, "every": "1d"})
    assert endless.threshold(10_000) == pytest.approx(short.threshold(1), rel=0.02)


@pytest.mark.parametrize(
    ("release", "words"),
    [
        ({"kind": "counts", "min_count": 3}, "min_count.*only with `keys: discover`"),
        ({"kind": "counts", "select": "period"}, "select.*only with `keys: discover`"),
        (FOUND | {"min_count": 0}, "min_count"),
        (FOUND | {"select": "daily"}, "period"),
        (BY_PERIOD, "needs a period"),
        (BY_PERIOD | {"per": "4d", "window": "2d"}, "window.*must be one step"),
        (BY_PERIOD | {"per": "4d", "window": "8d"}, "window.*must be one step"),
    ],
)
def test_a_selection_that_cannot_work_is_refused(tmp_path, release, words):
    with pytest.raises(FastGameError, match=words):
        release_of(tmp_path, release)


@pytest.mark.slow
@pytest.mark.parametrize("edit", [{"min_count": 4}, {"min_count": 1}, {"select": "ever"}])
def test_a_job_that_has_begun_keeps_its_selection(tmp_path, edit):
    begun = BY_PERIOD | {"min_count": 3}
    project = Project(tmp_path, privacy={"rho": 1, "unit": ALLOWANCE}, releases={"a": begun})
    project.add("events", crowd("a", 5))
    project.run(1)
    manifest = json.loads((project.out / "manifest.json").read_text())
    assert manifest["releases"]["a"]["selection"]["min_count"] == 3
    project.change(releases={"a": begun | edit})
    with pytest.raises(FastGameError, match=next(iter(edit))):
        project.run()


@pytest.mark.slow
@pytest.mark.parametrize("protect", ["all", "period", "4d"])
def test_under_a_chosen_allowance_each_period_has_its_keys_and_no_key_of_one_unit(
    tmp_path, protect
):
    """People grow eight times as active, so the allowance rises, and the threshold with it."""
    unit = {"field": "user", "allowance": "auto", "per": "1d", "protect": protect}
    activity = [1, 1, 8, 8, 8, 8, 8, 8]
    events = []
    for step, times in enumerate(activity, 1):
        today = [event | {"key": f"day {step}"} for event in crowd("all", 300, step)]
        events += today * times + crowd("own", 1, step) * 500
    releases = {"a": BY_PERIOD | {"min_count": 3}, "b": FOUND | {"min_count": 3}}
    project = ran(tmp_path, events, 3, rho=200, unit=unit, releases=releases)
    rows = project.rows()
    by_period = [row for row in rows if row["release"] == "a"]
    assert [row["query"] for row in by_period] == [f"day {step}" for step in range(1, 9)]
    assert by_period[-1]["stddev"] > 2 * by_period[0]["stddev"]
    assert {row["query"] for row in rows} == {row["query"] for row in by_period}
