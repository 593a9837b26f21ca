"""A kind of release that is defined here alone, and that the whole product then serves."""

import functools
import json
import re
from dataclasses import dataclass

import numpy as np
import pytest

from fastgame_beam.core.errors import one_of
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.cell_map import CellMap, EntrySums
from fastgame_beam.core.sketches.exact import key_totals
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.sketches.profile import Extremes, Profile
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.cli import main
from tests.support import Project

SIDES = ("below", "above")


@dataclass(frozen=True)
class Split(LinearSketch):
    """How many values lie below a cut, and how many at or above it."""

    layout = kind = "split"
    cut: float

    @functools.cached_property
    def cell_map(self):
        return CellMap([2])

    def extract(self, keys, values, side):
        above = (values[0] >= self.cut).astype(np.int64)
        return np.arange(len(above)), np.column_stack([above, np.ones_like(above)])

    def query(self, asked):
        return one_of("side", asked, SIDES)

    def estimator(self, queries):
        return EntrySums.single(self.cell_map, np.array([*map(SIDES.index, queries)]), 1.0)


class SplitProfile(Profile[Split], of=Split):
    def exact(self, rows, queries, spans, *, kept):
        if not kept:
            rows = rows._replace(items=(rows.items >= self.sketch.cut).astype(int))
        return key_totals(rows, np.array([*map(SIDES.index, queries)]), spans)

    def extremes(self):
        return Extremes((), [[self.sketch.cut]])


def split(terms, field, cut=0.0):
    return Design(Split(cut), [(side, side) for side in SIDES], [(None, (field,))], {"cut": cut})


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "split", Kind(split, {"field": Setting.text, "cut": Setting.number}))
    releases = {"late": {"kind": "split", "field": "x", "cut": 15}}
    project = Project(tmp_path, releases=releases, output={"path": "out", "snapshot_every": 2})
    project.add("events", [{"step": step, "x": 10 * step} for step in (1, 2, 3)])
    return project


def test_it_runs_resumes_and_is_read_and_reported(project):
    project.run(2)
    project.run(4)
    assert (project.series("below"), project.series("above")) == ([1] * 4, [0, 1, 2, 2])
    assert Published(project.out).ask("late", "above", since=2)[0].estimate == 1
    assert main(["report", str(project.out), "--to", str(project.folder / "page.html")]) == 0
    assert "Split, as running totals" in (project.folder / "page.html").read_text()


def test_it_is_planned_evaluated_and_audited(project, capsys):
    def printed(*arguments):
        assert main([arguments[0], str(project.file), *arguments[1:]]) == 0
        return capsys.readouterr().out

    project.change(privacy={"rho": 0.5}, steps=project.settings["steps"] | {"count": 1})
    (error,) = json.loads(printed("plan", "--json"))["releases"]["late"]["errors"]
    assert error["stddev"] == pytest.approx(1)
    assert "late: split" in printed("evaluate")
    assert re.search(r"exact change +0\.5 ", printed("audit", "--trials", "200"))
