import csv
import io
import json
import logging
import warnings

import numpy as np
import pytest

from fastgame_beam.core import Dimension, Sketch
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.counts import ListedKeys
from fastgame_beam.core.sketches.vector import Vector
from fastgame_beam.pipelines.cli import main
from tests.pipelines.tools.reader.outputs import EXACT, write_counts, write_output, write_points


@pytest.fixture
def query(tmp_path, capsys, monkeypatch):
    """Runs the command on release `r` of `tmp_path`, and gives its status, output and errors."""
    logger = logging.getLogger("fastgame_beam")
    for name in ("handlers", "propagate"):  # the command changes them
        monkeypatch.setattr(logger, name, getattr(logger, name))

    def run(flags=""):
        with warnings.catch_warnings():
            return main(["query", str(tmp_path), "r", *flags.split()]), *capsys.readouterr()

    return run


@pytest.fixture
def diagonal(tmp_path):
    """The points (-4, -4) to (3, 3), two in each of four steps."""
    dimensions = {"x": Dimension(-4, 4, 8), "y": Dimension(-4, 4, 8)}
    points, steps = [(i, i) for i in range(-4, 4)], [1, 1, 2, 2, 3, 3, 4, 4]
    write_points(tmp_path, dimensions, points, steps, queries={"left": {"x": (None, 0)}})


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"left": 4}),
        ("--key left --step 1", {"left": 2}),
        ("--range x=-3: --range y=:-1 --range x=2:", {"x=-3:,y=:-1": 2, "x=2:": 2}),
        ("--range x=-3:,y=:-1", {"x=-3:,y=:-1": 2}),
        ("--range x=: --since 1 --at 2020-01-04T12:00", {"x=:": 4}),
        ("--range x=: --since 2020-01-04", {"x=:": 2}),
        ("--quantiles x=0.3 --quantiles y=0.7 --range y=0:", {"x p30": 1, "y p70": 2}),
        ("--quantiles x --range x=-4:1", {"x p25": -3, "x p50": -2, "x p75": -1}),
        ("--histogram x=-4,-3,4 --histogram y=1", {"x=-4:-3,y=-4:4": 1, "x=-3:4,y=-4:4": 7}),
        ("--densest 1 --histogram x=-4,-3,4", {"x=-3:4": 7}),
        ("--densest 1 --range x=2:3", {"x=2:3,y=2:3": 1}),
    ],
)
def test_flags_ask_what_they_say(diagonal, query, flags, expected):
    _, output, _ = query(f"{flags} --format json")
    assert {row["query"]: row["estimate"] for row in json.loads(output)} == expected


def test_json_rows_are_a_releases_rows(diagonal, query, tmp_path):
    released = json.loads((tmp_path / "releases/step-000004.jsonl").read_text())
    assert json.loads(query("--key left --format json")[1]) == [released]


def test_moved_edges_and_the_step_of_a_time_go_to_standard_error(diagonal, query):
    _, output, errors = query("--range x=-1.2:3 --at 2020-01-03T05:00 --format json")
    assert json.loads(output)[0]["estimate"] == 1
    assert "x = -1.2 is read as -1" in errors
    assert "step 2 " in errors


def test_cells_that_are_densest_by_noise_alone_are_pointed_out(tmp_path, query):
    write_points(tmp_path, {"x": Dimension(0, 4096, 4096)}, [7] * 500, rho=0.5)
    assert "Noise alone could explain 4 of these 5 cells" in query("--densest 5")[2]


def test_a_window_is_named(tmp_path, query):
    write_counts(tmp_path, "a", window=2)
    assert "window of 2 steps" in query()[2]
    assert "running total" in query("--since 0")[2]


@pytest.mark.parametrize("flags", ["--range x=0:8", "--quantiles x=0.5", "--histogram x=1"])
def test_every_format_gives_the_true_start_after_the_fields_it_had(tmp_path, query, flags):
    write_points(tmp_path, {"x": Dimension(0, 8, 8)}, range(8), range(1, 9), count=9, every=3)
    flags, start = f"{flags} --since 2020-01-06 --format", "2020-01-04T00:00:00Z"
    (row,) = json.loads(query(f"{flags} json")[1])
    assert [*row.items()][8:] == [("since_step", 3), ("since_time", start)]
    header, line = csv.reader(io.StringIO(query(f"{flags} csv")[1]))
    assert (header, line[8:]) == ([*row], ["3", start])
    header, line = map(str.split, query(f"{flags} table")[1].splitlines())
    assert (header[7:], line[-2:]) == (["since_step", "since_time"], ["3", start])


def test_a_change_up_to_an_old_snapshot_is_not_called_a_running_total(tmp_path, query):
    write_points(tmp_path, {"x": Dimension(0, 8, 8)}, [], count=9, every=3, until=8)
    assert "change in the total from step 3 " in query("--range x=: --since 3")[2]


def test_an_error_bar_that_is_only_a_bound_says_so(tmp_path, query):
    write_counts(tmp_path, "a", sketch=Sketch(), every=2)
    assert "upper bound" in query("--since 1")[2]
    assert "upper bound" not in query("--since 2")[2]


@pytest.mark.parametrize("flags", ["", "--range x=:", "--quantiles x", "--densest 1 --format csv"])
@pytest.mark.parametrize("unit", [None, "user"])
def test_with_a_unit_intervals_are_said_to_be_for_the_kept_events(tmp_path, query, flags, unit):
    write_points(tmp_path, {"x": Dimension(0, 8, 8)}, [1], queries={"all": {}}, unit=unit)
    errors = query(flags)[2]
    for words in ("for the kept events", "1 event of each `user`", "can lie outside"):
        assert (words in errors) == bool(unit)


def test_intervals_of_sums_are_said_to_be_for_clipped_values(tmp_path, query):
    sums = ListedKeys(Bounds(-2, 50), ("a",))
    write_output(tmp_path, sums, {"a": "a"}, [], np.empty((0, 2), np.int64), rho=1)
    assert "values clipped to between -2 and 50" in query()[2]


def test_keys_stay_text_in_a_spreadsheet_and_cannot_steer_a_terminal(tmp_path, query):
    write_counts(tmp_path, ["007", "=cmd()", "\x1b[2J\r\x9b\u202e", "\udcff"])
    rows = list(csv.DictReader(io.StringIO(query("--format csv")[1], newline="")))
    assert [row["query"] for row in rows[:2]] == ["'007", "'=cmd()"]
    lines = query()[1].split("\n")[:-1]
    assert len(lines) == len(rows) + 1 == 5
    assert all(line.isprintable() for line in lines)


def test_a_key_names_a_vectors_entry(tmp_path, query):
    vector = Vector(3, 10)
    write_output(tmp_path, vector, {}, [1], vector.updates({2: 7}), rho=EXACT)
    assert json.loads(query("--key 2 --format json")[1])[0]["estimate"] == pytest.approx(7, 1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--range x=1", "Write DIM=LO:HI"),
        ("--range x=a:b", "not a number"),
        ("--range x=nan:1", "must be numbers"),
        ("--range z=0:1", "no dimension"),
        ("--range x=2:1", "covers no bin"),
        ("--key lift", "Did you mean `left`"),
        ("--histogram x", "x=16"),
        ("--densest 0", "whole number"),
        ("--quantiles x --densest 1", "quantiles or for cells"),
        ("--since -1", "whole number"),
    ],
)
def test_a_bad_flag_gets_its_fix(diagonal, query, flags, message):
    status, output, errors = query(flags)
    assert (status, output) == (1, "")
    assert message in errors


def test_a_window_of_one_step_is_singular(tmp_path, query):
    write_counts(tmp_path, "a", window=1)
    assert "window of 1 step that" in query()[2]
