"""Totals, keys of several fields, means and distinct units, against pandas on real flights."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.flights import flights, write_avro
from fastgame_beam import core
from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms import PrivateCounts, PrivateDistinctCounts, PrivateMeans, Unit
from tests.support import KEY, Project, run_pipeline, stamped
from tests.transforms.twins import EXACT, STEPS, as_stream, numbers, random_events, series

ORIGINS, CARRIERS = ["EWR", "JFK", "LGA"], ["UA", "B6", "never"]
DELAY = {"field": "dep_delay", "min": -10, "max": 60}
RELEASES = {
    "all": {"kind": "counts"},
    "pairs": {"kind": "counts", "key": ["origin", "carrier"], "keys": [["JFK", "B6"]]},
    "grid": {
        "kind": "counts",
        "key": ["origin", "carrier"],
        "keys": {"carrier": CARRIERS, "origin": ORIGINS},
    },
    "listed": {"kind": "counts", "key": "origin", "keys": {"file": "origins.csv"}},
    "mean": {"kind": "means", "key": "origin", "keys": ORIGINS, "value": DELAY},
    "recent_mean": {"kind": "means", "value": DELAY, "window": "14d"},
    "ever": {"kind": "distinct", "key": "origin", "keys": ORIGINS},
    "lately": {"kind": "distinct", "key": "origin", "keys": ORIGINS, "per": "14d"},
    "sketched": {"kind": "distinct", "key": "origin", "keys": ORIGINS, "sketch": {}},
}


@pytest.fixture(scope="module")
def january(tmp_path_factory):
    folder = tmp_path_factory.mktemp("january")
    write_avro(table := flights().slice(0, 27_000), folder / "flights.avro")
    (folder / "origins.csv").write_text("\ufeffname,origin\r\nNewark,EWR\r\nKennedy,JFK\r\n\r\n")
    project = Project(
        folder,
        input={"path": "flights.avro", "time": "time_hour"},
        steps={"start": "2013-01-01T00:00:00Z", "every": "7d", "count": 4},
        privacy={"rho": 1e16, "unit": {"field": "tailnum", "max_events": 100}},
        releases=RELEASES,
    )
    project.run(1)
    project.run()
    frame = table.to_pandas().dropna(subset="tailnum")
    frame["step"] = (frame.time_hour - pd.Timestamp("2013-01-01", tz="UTC")).dt.days // 7 + 1
    return project, frame


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 2, 3, 4])
def test_with_no_noise_to_speak_of_each_equals_pandas(january, step):
    project, frame = january
    found = {name: {} for name in RELEASES}
    for row in project.rows():
        found[row["release"]] |= {row["query"]: row["estimate"]} if row["step"] == step else {}
    frame = frame[frame.step <= step].assign(delay=lambda own: own.dep_delay.clip(-10, 60))
    pairs, origins = frame.groupby(["origin", "carrier"]).size(), frame.groupby("origin")
    assert found["all"] == {"total": len(frame)}
    assert found["pairs"] == {'["JFK","B6"]': pairs["JFK", "B6"]}
    grid = {(*json.loads(key),): count for key, count in found["grid"].items()}
    assert grid == {(o, c): pairs.get((o, c), 0) for o in ORIGINS for c in CARRIERS}
    assert found["listed"] == origins.size()[["EWR", "JFK"]].to_dict()
    assert found["mean"] == pytest.approx(origins.delay.mean().to_dict(), abs=1e-4)
    recent = frame.delay[frame.step > step - 2].mean()
    assert found["recent_mean"] == pytest.approx({"total": recent}, abs=1e-4)
    assert found["ever"] == found["sketched"] == origins.tailnum.nunique().to_dict()
    period = frame[frame.step > (step - 1) // 2 * 2]
    assert found["lately"] == period.groupby("origin").tailnum.nunique().to_dict()


def test_keys_of_several_fields_never_collide():
    records = [
        (1, {"x": x, "y": y}) for x, y in (("a|b", "c"), ('a","b', "c"), (1.0, None), (1, 2))
    ]
    keys = [("a|b", "c"), ("a", "b|c"), ("a", 'b","c'), ("1", 2.0)]
    answers = run_pipeline(lambda p: stamped(p, records) | PrivateCounts(["x", "y"], keys, **EXACT))
    found = {(*json.loads(a.query),): a.estimate for a in answers if a.step == 1}
    assert found == {("a|b", "c"): 1, ("a", "b|c"): 0, ("a", 'b","c'): 0, ("1", "2"): 1}


@pytest.mark.slow
@pytest.mark.parametrize("streaming", [False, True])
def test_means_in_a_pipeline_equal_those_in_memory(key_file, streaming):
    events, options = random_events(200), {"privacy": Privacy(5), "bounds": (1, 5)}
    means = PrivateMeans(
        "key", ["ab", "a", "b"], value="x", steps=STEPS, key_file=key_file, **options
    )
    answers = run_pipeline(
        lambda p: (p | as_stream(events, [25, 95]) if streaming else stamped(p, events)) | means,
        streaming=streaming,
    )
    twin, wanted = core.Means(["ab", "a", "b"], horizon=12, noise_key=KEY, **options), []
    for step in range(1, 13):
        own = [record for at, record in events if at // 10 + 1 == step]
        twin.add(step, [r["key"] for r in own], [r["x"] for r in own])
        wanted += [(step, *estimate) for _, estimate in sorted(twin.read(step).items())]
    assert numbers(answers) == wanted


@pytest.mark.parametrize(("events", "most"), [(3, 1), (25, 0.99), (60, 0.97), (2000, 0.97)])
def test_the_interval_of_a_mean_covers_it(events, most):
    random, keys = np.random.default_rng(events), np.arange(2000)
    values = np.clip(
        random.uniform(0, 200, (len(keys), 1)) + random.normal(0, 30, (1, events)), 0, 200
    )
    means = core.Means(keys, bounds=(0, 200), privacy=Privacy(0.5), horizon=366, noise_key=KEY)
    means.add(1, keys.repeat(events), values.ravel())
    estimate, _, low, high = np.array([*means.read(300).values()]).T
    assert np.all((low >= 0) & (low <= estimate) & (estimate <= high) & (high <= 200))
    assert 0.935 <= np.mean((low <= values.mean(axis=1)) & (values.mean(axis=1) <= high)) <= most


@pytest.mark.slow
@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("unit", [Unit("user", 4), Unit("user", allowance=1, per="30s")])
def test_a_units_repeats_cost_a_distinct_count_nothing(streaming, unit):
    events = [(time, {"key": "a", "user": time % 2}) for time in range(12, 120)]
    active = PrivateDistinctCounts("key", ["a"], per="30s", unit=unit, **EXACT)
    answers = run_pipeline(
        lambda p: (p | as_stream(events, [25, 95]) if streaming else stamped(p, events)) | active,
        streaming=streaming,
    )
    assert series(answers) == [0] + [2] * 11


@pytest.mark.slow
def test_a_distinct_count_has_the_noise_of_its_period_alone():
    options = {"steps": STEPS, "privacy": Privacy(0.005), "unit": Unit("user", 1)}
    active = PrivateDistinctCounts("key", range(3000), per="20s", **options)
    answers = run_pipeline(lambda p: stamped(p, []) | active)
    for step in (1, 2, 11, 12):
        own = [answer for answer in answers if answer.step == step]
        assert np.std([a.estimate for a in own]) == pytest.approx(own[0].stddev, rel=0.05)
        assert own[0].stddev == pytest.approx(answers[0].stddev)


@pytest.mark.parametrize(
    ("release", "reason"),
    [
        ({"kind": "counts", "keys": ["a"]}, "needs a `key`"),
        ({"kind": "counts", "key": ["x", "y"], "keys": ["a"]}, "list of 2 values"),
        ({"kind": "counts", "key": ["x", "y"], "keys": {"x": ["a"]}}, "each of: x, y"),
        ({"kind": "counts", "key": "x", "keys": [["a", "b"]]}, "cannot be a key"),
        ({"kind": "counts", "key": "x", "keys": {"file": "none.csv"}}, "Cannot read the keys"),
        ({"kind": "counts", "key": "x", "keys": "discover", "sketch": {}}, "Remove it"),
        ({"kind": "means", "value": DELAY | {"min": 60}}, "must be below"),
        ({"kind": "distinct"}, "needs a `unit`"),
        ({"kind": "distinct", "window": "2d"}, "needs a `unit`"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, release, reason):
    with pytest.raises(FastGameError, match=reason):
        read_job(Project(tmp_path, releases={"r": release}).file)
