"""`PrivateReleases` is a job file's `releases` in a pipeline of one's own."""

from collections import Counter
from datetime import datetime, timedelta

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core import Dimension, FastGameError, Privacy, Sketch
from fastgame_beam.transforms import Output, PrivateCounts, PrivateReleases, Steps, Unit
from tests.support import run_pipeline, stamped
from tests.transforms import job_twin
from tests.transforms.twins import EXACT, STEPS

ONCE = {"steps": Steps("1970-01-01", "1d", 1), "privacy": Privacy(1e12)}
HITS = {"kind": "counts", "key": "key", "keys": ["a"]}


def totals(answers):
    return {(answer.release, answer.query): answer.estimate for answer in answers}


def run_on(records, composite):
    return run_pipeline(lambda p: p | beam.Create(records) | composite)


@pytest.fixture(scope="module", params=job_twin.UNITS)
def job(request, tmp_path_factory):
    return request.param, job_twin.from_job_file(tmp_path_factory.mktemp("job"), request.param)


@pytest.mark.slow
def test_in_batch_it_publishes_what_the_job_file_does(tmp_path, job):
    answers = run_on(job_twin.events(), job_twin.composite(tmp_path, job[0]))
    assert job_twin.published(tmp_path / "out") == job[1]
    assert len(answers) == sum(
        file.count(b"\n") for name, file in job[1].items() if "jsonl" in name
    )


@pytest.mark.slow
def test_in_a_stream_it_publishes_what_the_job_file_does(tmp_path, job):
    stream, events = Stream(), job_twin.events()
    for first in range(0, len(events), 200):
        arrival = events[first]["time"] // 10**6
        stream.advance_watermark_to(arrival)
        stream.add_elements([TimestampedValue(own, arrival) for own in events[first:][:200]])
    stream.advance_watermark_to_infinity()
    run_pipeline(lambda p: p | stream | job_twin.composite(tmp_path, job[0]), streaming=True)
    assert job_twin.published(tmp_path / "out") == job[1]


def test_releases_share_the_budget_and_a_stream_with_no_output_gets_the_fitted_one():
    releases = {"one": HITS, "three": HITS | {"share": 3}}
    privacy, steps = Privacy(epsilon=1, delta=1e-6), Steps("1970-01-01", "1d", 366)
    composite = PrivateReleases(releases, steps=steps, privacy=privacy)
    _ = beam.Pipeline("FnApiRunner") | Stream() | composite
    shown = composite.display_data()
    assert (shown["epsilon"], shown["delta"]) == (1, 1e-6)
    assert shown["rho"] < privacy.rho
    assert shown["releases.three.rho"] == pytest.approx(0.75 * shown["rho"])
    assert shown["releases.one.rho"] == pytest.approx(0.25 * shown["rho"])


@pytest.mark.slow
def test_python_values_and_functions_stand_for_settings(tmp_path):
    (tmp_path / "keys.csv").write_text("a\n")
    x = {"field": lambda record: 2 * record["x"], "min": 0, "max": 100}
    releases = {
        "upper": HITS | {"key": lambda record: record["key"].upper(), "keys": {"B", "A"}},
        "pair": HITS | {"key": ("key", lambda record: record["x"] > 1), "keys": [("a", True)]},
        "file": HITS | {"keys": tmp_path / "keys.csv", "window": timedelta(days=1), "per": None},
        "numbers": HITS | {"key": "x", "keys": range(1, 3), "sketch": Sketch(3, 1024)},
        "odd": {"kind": "sums", "value": x, "where": lambda record: record["x"] % 2},
        "early": {"kind": "counts", "where": {"at": {"max": datetime(1970, 1, 1, 0, 0, 3)}}},
        "map": {
            "kind": "ranges",
            "dimensions": {"x": Dimension(0, 4, 4)},
            "queries": {"high": {"x": (2, None)}},
        },
        "vector": {"kind": "vector", "vector": lambda r: [r["x"], 1], "size": 2, "max_norm": 8},
    }
    records = [{"key": key, "x": x, "at": Timestamp(x)} for x, key in enumerate("aab", 1)]
    found = totals(run_on(records, PrivateReleases(releases, time="at", **ONCE)))
    assert found == pytest.approx(
        {
            ("upper", "A"): 2,
            ("upper", "B"): 1,
            ("pair", '["a","true"]'): 1,
            ("file", "a"): 2,
            ("numbers", "1"): 1,
            ("numbers", "2"): 1,
            ("odd", "total"): 8,
            ("early", "total"): 2,
            ("map", "high"): 2,
            ("vector", "0"): 6,
            ("vector", "1"): 3,
        },
        abs=0.01,
    )


READS = Counter()


class Watched(dict):
    def __getitem__(self, field):
        READS[field] += 1
        return super().__getitem__(field)


@pytest.mark.slow
def test_a_field_is_read_once_however_many_releases_need_it():
    releases = {"one": HITS, "two": HITS | {"where": {"key": "a"}}}
    composite = PrivateReleases(releases, unit=Unit("key", 5), **ONCE)
    answers = run_pipeline(
        lambda p: p | beam.Create([[("key", "a")]]) | beam.Map(Watched) | composite
    )
    assert ({*totals(answers).values()}, READS) == ({1}, {"key": 1})


def test_a_units_limit_holds_across_named_inputs():
    releases = {
        "orders": {"kind": "counts", "input": "orders"},
        "visits": {"kind": "counts", "key": "page", "keys": ["home"]},
    }
    composite = PrivateReleases(releases, unit=Unit("user", 2), **EXACT)

    def build(pipeline):
        visits = [(at, {"user": 1, "page": "home"}) for at in (2, 3)]
        orders = stamped(pipeline, [(1, {"user": 1}), (4, {"user": 1})], "Orders")
        return {"orders": orders, "events": stamped(pipeline, visits)} | composite

    assert totals(run_pipeline(build)) == {("orders", "total"): 1, ("visits", "home"): 1}
    with pytest.raises(FastGameError, match=r"these inputs: events, orders. It was given: events"):
        run_on([{}], composite)


def test_filters_part_the_sides_of_a_join_only_within_one_input():
    def disjoint(**more):
        right = job_twin.RELEASES["both"]["right"] | more
        composite = PrivateReleases({"j": job_twin.RELEASES["both"] | {"right": right}}, **EXACT)
        return composite._plan.releases[0].release.sketch.disjoint

    assert disjoint()
    assert not disjoint(input="other")


def test_ad_hoc_queries_name_their_release(caplog):
    releases = {
        "hits": {"kind": "counts", "key": "key", "sketch": {}},
        "map": {"kind": "ranges", "dimensions": {"x": Dimension(0, 4, 4)}},
    }
    asked = [
        (15, {"release": "hits", "key": "a"}),
        (15, beam.Row(release="map", name="low", range=beam.Row(x=[0, 2]), time=25)),
        (15, {"release": "mop"}),
        (15, 7),
    ]

    def build(pipeline):
        records = stamped(pipeline, [(1, {"key": "a", "x": 1}), (21, {"key": "a", "x": 1})])
        inputs = {"events": records, "queries": stamped(pipeline, asked, "Asked")}
        return inputs | PrivateReleases(releases, **EXACT)

    assert [(*a[:3], a.estimate) for a in run_pipeline(build)] == [
        ("hits", "a", 2, 1),
        ("map", "low", 3, 2),
    ]
    assert "Did you mean `map`" in caplog.text
    with pytest.raises(FastGameError, match="Nothing is asked of `hits`"):
        run_on([{}], PrivateReleases(releases, **EXACT))


@pytest.mark.slow
def test_a_filter_on_a_field_that_no_record_has_is_refused():
    composite = PrivateReleases({"ok": HITS, "typo": HITS | {"where": {"sied": "left"}}}, **ONCE)
    records = [{"key": "a", "side": "left"}] * 100
    with pytest.raises(Exception, match="none has `sied`"):
        run_on(records, composite)
    found = totals(run_on([*records, {"key": "a", "sied": "left"}], composite))
    assert found == {("ok", "a"): 101, ("typo", "a"): 1}


@pytest.mark.parametrize(
    ("releases", "message"),
    [
        ({}, "from 1 to 100 releases"),
        ([HITS], "must be a mapping"),
        ({"r": PrivateCounts("key", ["a"], **EXACT)}, "releases.r: cannot be a PrivateCounts"),
        ({"r": HITS | {"wehre": {}}}, "releases.r.wehre: unknown key. Did you mean `where`"),
        ({"r": HITS | {"keys": len}}, "releases.r.keys: cannot be a builtin"),
        ({"r": HITS | {"where": {"x": None}}}, "releases.r.where.x: has no value"),
        ({"r": HITS | {"where": {1: "a", "1": "b"}}}, "given twice"),
        ({"r": HITS | {"key": ["key", "key"]}}, "several different"),
        ({"r": HITS | {"sketch": Sketch(seed=3)}}, "sketch.seed: unknown key"),
        ({"r": HITS | {"from_reserve": 0.1}}, "for job files"),
        ({"r": HITS | {"input": "queries"}}, "another name"),
        ({"r": {"kind": "distinct"}}, "needs a `unit`"),
    ],
)
def test_a_wrong_release_is_refused_at_construction(releases, message):
    with pytest.raises(FastGameError, match=message):
        PrivateReleases(releases, steps=STEPS, privacy=Privacy(1))


@pytest.mark.slow
def test_no_release_shares_its_noise_or_its_folder_with_another_transform(tmp_path, key_file):
    for shared in ({"key_file": key_file}, {"output": Output(tmp_path / "out")}):
        records = beam.Pipeline("FnApiRunner") | beam.Create([{}])
        _ = records | PrivateCounts("key", ["a"], name="second", **EXACT, **shared)
        with pytest.raises(FastGameError, match="Give each its own"):
            _ = records | PrivateReleases({"first": HITS, "second": HITS}, **EXACT, **shared)


def test_sketches_need_the_key_at_launch(tmp_path):
    composite = PrivateReleases({"r": HITS | {"sketch": {}}}, key_file=tmp_path / "no", **EXACT)
    with pytest.raises(FastGameError, match="Cannot read the `key_file`"):
        run_on([{}], composite)
