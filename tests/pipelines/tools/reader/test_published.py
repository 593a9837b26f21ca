import json
import logging
import shutil
import subprocess
import sys
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest

from fastgame_beam.core import Dimension, FastGameError, Sketch
from fastgame_beam.core.sketches.ranges import Ranges
from fastgame_beam.core.sketches.vector import Vector
from fastgame_beam.pipelines import Published
from tests.pipelines.tools.reader.outputs import EXACT, write_counts, write_output, write_points
from tests.support import Project

AXIS = {"min": -32, "max": 32, "bins": 64}
RECTANGLES = {"corner": {"x": [-5, 20], "y": [3, None]}, "strip": {"y": [-32, -1]}}
RANGES = {
    "kind": "ranges",
    "dimensions": {"x": AXIS, "y": AXIS},
    "queries": RECTANGLES,
    "sketch": {"width": 64},
}
KEYS = {"kind": "counts", "key": "key", "keys": ["k1", "k2"]}
JOIN = {"kind": "join", "left": {"key": "key"}, "sketch": {"width": 64}}
RELEASES = {
    "listed": KEYS,
    "sketched": KEYS | {"sketch": {"width": 32}},
    "sums": KEYS | {"kind": "sums", "value": {"field": "x", "min": -9, "max": 9}},
    "haar": RANGES,
    "dyadic": RANGES | {"basis": "dyadic"},
    "self_join": JOIN,
    "lagging": JOIN | {"right": {"key": "user"}, "refresh_every": 3},
    "window": RANGES | {"window": "2d"},
    "join_window": JOIN | {"window": "4d"},
}
# Step s has s events of `a`, so the totals are 1, 3, 6, 10, 15 and so on.
RISING = [(step, "a") for step in range(1, 10) for _ in range(step)]
LINE = {"x": Dimension(0, 8, 8)}


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
def test_a_snapshot_gives_a_real_jobs_standing_answers_to_the_last_bit(tmp_path, mechanism):
    project = Project(
        tmp_path,
        privacy={"rho": 0.5, "mechanism": mechanism},
        releases=RELEASES,
        output={"path": "out", "snapshot_every": 2},
    )
    draws = np.random.default_rng(0).integers([1, 0, -32, -32], [9, 9, 32, 32], (500, 4)).tolist()
    project.add(
        "a", [{"step": s, "key": f"k{k}", "user": "k1", "x": x, "y": y} for s, k, x, y in draws]
    )
    project.run()
    standing = [row for row in project.rows() if row["step"] % 2 == 0]
    for file in project.out.glob("releases/*"):
        file.write_text("")
    published = Published(project.out)
    assert {row["release"] for row in standing} == {*RELEASES}
    for row in standing:
        query = RECTANGLES.get(row["query"], row["query"])
        (answer,) = published.ask(row["release"], query, step=row["step"])
        assert answer[4:] == (row["estimate"], row["stddev"], row["low"], row["high"]), row


def test_a_name_that_changed_its_rectangle_is_not_mistaken_for_the_old_one(tmp_path):
    def releases(high):
        return {
            "r": {"kind": "ranges", "dimensions": {"x": AXIS}, "queries": {"q": {"x": [0, high]}}}
        }

    project = Project(tmp_path, releases=releases(2))
    project.add("a", [{"step": 1, "x": x} for x in range(8)])
    project.run(until_step=2)
    project.change(releases=releases(5))
    project.run(until_step=4)
    published = Published(project.out)
    assert published.ask("r", step=2)[0].estimate == 2
    assert published.ask("r", {"x": (0, 2)}, step=2)[0].estimate == 2
    assert published.ask("r", "q", step=3)[0].estimate == 5
    for asked in ({"step": 2}, {"since": 2}):
        with pytest.raises(FastGameError, match=r"Set `output\.snapshot_every`"):
            published.ask("r", "q", **asked)


def test_a_live_jobs_rows_are_not_trusted_for_a_name_with_two_meanings(tmp_path):
    queries = {"same": {"x": (0, 1)}, "moved": {"x": (0, 2)}}
    write_points(tmp_path, LINE, range(8), queries=queries, every=None)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["releases"]["r"]["queries"]["moved"] = [[0, 5]]
    (tmp_path / "manifest-000002.json").write_text(json.dumps(manifest))
    published = Published(tmp_path)
    assert [row.estimate for row in published.ask("r")] == [1, 2]
    assert published.ask("r", {"x": (0, 1)})[0].estimate == 1
    with pytest.raises(FastGameError, match="needs a snapshot"):
        published.ask("r", {"x": (0, 5)})


def test_an_ad_hoc_row_is_listed_but_never_taken_for_a_standing_one(tmp_path):
    published = Published(write_counts(tmp_path, "a", RISING, every=None, ad_hoc={4: {"a": 99.0}}))
    assert [row.estimate for row in published.rows("r")] == [1, 3, 6, 10, 99]
    assert [row.estimate for row in published.ask("r") + published.ask("r", "a")] == [10, 10]


@pytest.mark.parametrize("format", ["jsonl", "csv", "avro"])
def test_rows_load_into_pandas_with_keys_as_text(tmp_path, format):
    keys = ["007", "NA", "=1+1", "'x", "", 'a,\n"b']
    write_counts(tmp_path, keys, [(2, "007")], format=format)
    frame = pd.DataFrame(Published(tmp_path).rows())
    assert frame["query"].tolist() == keys * 4
    assert frame[frame["query"] == "007"].estimate.tolist() == [0, 1, 1, 1]
    assert frame.time.max() == datetime(2020, 1, 5, tzinfo=UTC)


@pytest.mark.slow
def test_reading_never_imports_beam(tmp_path):
    write_points(tmp_path, LINE, range(8))
    code = """
import sys
import fastgame_beam.pipelines.cli
assert "numpy" not in sys.modules
for command in (["query", sys.argv[1], "r", "--range", "x=1:"], ["report", sys.argv[1]]):
    assert fastgame_beam.pipelines.cli.main(command) == 0
assert "apache_beam" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, capture_output=True)


@pytest.fixture
def sparse(tmp_path):
    """Nine steps with a snapshot at every third, where `a` is standing and `b` is not."""
    events = RISING + [(step, "b") for step, _ in RISING]
    return Published(write_counts(tmp_path, "a", events, sketch=Sketch(), count=9, every=3))


@pytest.mark.parametrize(
    ("key", "when", "step", "count"),
    [
        ("b", {}, 9, 45),
        ("b", {"step": 6}, 6, 21),
        ("a", {"step": 5}, 5, 15),
        ("b", {"at": "2020-01-06T23:59:59Z"}, 3, 6),
        ("b", {"at": date(2020, 1, 7)}, 6, 21),
        ("a", {"at": datetime(2020, 1, 6, 12)}, 5, 15),
        ("b", {"since": 3}, 9, 39),
        ("b", {"since": "2020-01-05", "step": 6}, 6, 15),
        ("a", {"since": "2020-01-05"}, 9, 35),
        ("b", {"since": "2019-01-01"}, 9, 45),
        ("unseen", {}, 9, 0),
    ],
)
def test_steps_and_times_choose_the_right_files(sparse, key, when, step, count):
    (answer,) = sparse.ask("r", key, **when)
    assert (answer.query, answer.step, answer.estimate) == (key, step, count)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"step": 5}, "Step 5 has no snapshot. The nearest are steps 3 and 6"),
        ({"since": 1}, "The nearest is step 3"),
        ({"step": 10}, "from 1 to 9"),
        ({"at": "2020-01-02"}, "The first is step 3"),
        ({"at": "soon"}, "not a time"),
        ({"at": "2020-01-09", "step": 3}, "not both"),
        ({"since": 6, "step": 3}, "not before"),
        ({"release": "s"}, "Choose from: r"),
        ({"queries": {"x": (0, 1)}}, "has keys, not ranges"),
    ],
)
def test_a_question_that_cannot_be_answered_is_told_why(sparse, arguments, message):
    with pytest.raises(FastGameError, match=message):
        sparse.ask(**{"release": "r", "queries": "b"} | arguments)


def test_a_time_is_told_its_step(sparse, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("fastgame_beam"), "propagate", True)
    sparse.ask("r", "b", at="2020-01-09")
    assert "step 6 (2020-01-07T00:00:00Z)" in caplog.text


def test_a_reader_says_once_that_its_intervals_are_for_kept_events(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("fastgame_beam"), "propagate", True)
    published = Published(write_counts(tmp_path, "a", unit="user"))
    published.rows()
    assert caplog.text.count("for the kept events") == 1
    published.ask("r")
    assert caplog.text.count("for the kept events") == 1


def test_the_guarantee_is_that_of_the_latest_manifest(tmp_path):
    manifest = Published(write_counts(tmp_path, "a")).manifest
    for number in (999_999, 1_000_000):
        (tmp_path / f"manifest-{number}.json").write_text(json.dumps(manifest | {"delta": number}))
    assert Published(tmp_path).manifest["delta"] == 1_000_000


@pytest.mark.parametrize("span", [(5, 6), (4, 5), (1, 8)])
def test_the_error_bar_of_a_change_is_its_spread_with_or_without_snapshots(tmp_path, span):
    keys = [f"k{i}" for i in range(3000)]
    write_counts(tmp_path, keys, rho=0.01, count=8)
    when = {"since": span[0], "step": span[1]}
    rows = pd.DataFrame(Published(tmp_path).ask("r", **when))
    assert rows.estimate.std() == pytest.approx(rows.stddev[0], rel=0.05)
    shutil.rmtree(tmp_path / "snapshots")
    pd.testing.assert_frame_equal(pd.DataFrame(Published(tmp_path).ask("r", **when)), rows)


@pytest.mark.slow
def test_a_window_is_shown_unless_since_says_otherwise(tmp_path):
    events = RISING + [(step, "b") for step, _ in RISING]
    options = {"sketch": Sketch(), "count": 9, "every": 2}
    published = Published(write_counts(tmp_path / "even", "a", events, window=2, **options))
    asked = [("a", {}), ("b", {}), ("b", {"step": 2}), ("a", {"since": 0}), ("a", {"since": 4})]
    answers = [published.ask("r", key, **when)[0] for key, when in asked]
    assert [(a.step, a.estimate) for a in answers] == [(9, 17), (8, 15), (2, 3), (9, 45), (9, 35)]
    published = Published(write_counts(tmp_path / "odd", "a", events, window=3, **options))
    with pytest.raises(FastGameError, match=r"snapshot of step 5 too.*0 for the running total"):
        published.ask("r", "b", step=8)


def test_any_entry_of_a_vector_is_answered(tmp_path):
    vector = Vector(5, 10)
    write_output(tmp_path, vector, {"0": 0}, [2, 2], vector.updates({1: 3, 4: -2.5}), rho=EXACT)
    answers = Published(tmp_path).ask("r", [4, 1, 2])
    assert [row.estimate for row in answers] == pytest.approx([-2.5, 3, 0], abs=1e-3)


def test_more_rectangles_than_one_estimator_takes_are_answered_in_order(tmp_path, monkeypatch):
    published = Published(write_points(tmp_path, LINE, range(8)))
    monkeypatch.setattr(Ranges, "max_queries", 100)
    highs = [1 + i % 8 for i in range(250)]
    assert [row.estimate for row in published.ask("r", [{"x": (0, h)} for h in highs])] == highs


@pytest.mark.parametrize(
    ("file", "data", "message"),
    [
        ("snapshots/r/step-000004.snap", b"snap", "step-000004.snap: .*damaged"),
        ("snapshots/r/step-000004.snap", None, "another step"),
        ("releases/step-000004.jsonl", b"{", "step-000004.jsonl is damaged"),
        ("manifest-000002.json", b"{", "manifest in .* is damaged"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, file, data, message):
    write_counts(tmp_path, "a")
    (tmp_path / file).write_bytes(data or (tmp_path / "snapshots/r/step-000003.snap").read_bytes())
    with pytest.raises(FastGameError, match=message):
        Published(tmp_path).ask("r", "a" if file.endswith("snap") else None)


def test_a_folder_with_nothing_to_read_says_so(tmp_path):
    with pytest.raises(FastGameError, match="has no manifest"):
        Published(tmp_path)
    published = Published(write_counts(tmp_path, "a", until=0))
    assert published.rows() == published.snapshot_steps("r") == []
    with pytest.raises(FastGameError, match="no releases yet"):
        published.ask("r")
