import json
from argparse import Namespace

import numpy as np
import pytest

from fastgame_beam.core import Dimension, FastGameError, Privacy, Sketch
from fastgame_beam.core.sketches.join import join
from fastgame_beam.core.sketches.vector import Vector
from fastgame_beam.pipelines.commands import report
from fastgame_beam.pipelines.tools.report import history
from fastgame_beam.pipelines.tools.report.page import report_page
from tests.pipelines.tools.reader.outputs import write_counts, write_output, write_points
from tests.support import Project

HOSTILE = [
    "<img src=x onerror=alert(1)>",
    "</script><script>alert(2)</script>",
    "\"' onpointermove=alert(3) x='|",
    "<!--&amp;",
    "W" * 400,
]
AXIS = Dimension(0, 8, 8)


@pytest.mark.slow
def test_hostile_keys_stay_text(tmp_path, show):
    keys = [*HOSTILE, "\u202e\x00\udcff"]
    page = show(write_counts(tmp_path, keys, ad_hoc={2: dict.fromkeys(HOSTILE, 1.0)}))
    assert page.locator(".cards bdi").all_text_contents() == [*HOSTILE, r"\u202e\x00\udcff"]
    assert page.locator("td bdi").all_text_contents() == HOSTILE[::-1]
    page.locator("svg").nth(2).hover()
    assert page.locator("img, script").count() == 1


def test_a_line_lies_in_its_band_and_reads_out_its_release(tmp_path, show):
    page = show(write_counts(tmp_path, "a", [(2, "a")] * 50, rho=0.5))
    row = json.loads((tmp_path / "releases/step-000001.jsonl").read_text())
    band, line = (page.locator(shape).bounding_box() for shape in (".band", ".line"))
    assert band["y"] < line["y"] < line["y"] + line["height"] < band["y"] + band["height"]
    page.locator("svg").hover(position={"x": 5, "y": 20})
    reading = f"2020-01-02: {row['estimate']:.0f} ± {1.96 * row['stddev']:.1f}"
    assert page.locator(".tip").inner_text() == reading
    assert "epsilon = 4.8866" in page.locator(".guarantee").inner_text()


def test_with_a_unit_no_band_is_said_to_hold_the_true_value(tmp_path, show):
    page = show(write_counts(tmp_path, "a", unit="user", ad_hoc={2: {"a": 1.0}}))
    assert "holds the true value" not in page.inner_text("main")
    for words in ("for the kept events", "can lie outside"):
        assert words in page.inner_text("header")
        assert page.inner_text("main").count(words) == 1
    assert "fall" in page.inner_text("header")


def test_the_guarantee_is_that_of_the_latest_manifest(tmp_path):
    manifest = json.loads((write_counts(tmp_path, "a") / "manifest.json").read_text())
    corrected = {"guarantee": "Corrected.", "epsilon": 5.125, "delta": 0.00375, "from_step": 3}
    (tmp_path / "manifest-000003.json").write_text(json.dumps(manifest | corrected))
    page = report_page(tmp_path)
    assert all(f">{text}<" in page for text in ("Corrected.", 5.125, 0.00375))
    assert "kept" not in page


def test_the_heat_map_puts_points_where_they_are(tmp_path, show):
    page = show(write_points(tmp_path, {"x": AXIS, "y": AXIS}, [(0, 7)] * 90 + [(7, 0)] * 10))
    chart = page.locator(".heat svg")
    size = chart.bounding_box()
    chart.hover(position={"x": 3, "y": 3})
    assert page.locator(".tip").inner_text().startswith("x 0 to 1, y 7 to 8: 90 ±")
    chart.hover(position={"x": size["width"] - 3, "y": size["height"] - 3})
    assert page.locator(".tip").inner_text().startswith("x 7 to 8, y 0 to 1: 10 ±")
    assert page.locator(".heat rect").count() == 2


@pytest.mark.slow
def test_a_thousand_keys_are_paged_and_searched(tmp_path, show):
    page = show(write_counts(tmp_path, [f"k{i}" for i in range(1000)], [(1, "k500")]))
    shown = page.locator(".cards .card:not([hidden]) bdi")
    assert (shown.count(), shown.first.inner_text()) == (12, "k500")
    page.get_by_role("button").click()
    assert shown.count() == 48
    page.get_by_role("searchbox").fill("K999")
    assert shown.all_inner_texts() == ["k999"]


def test_a_long_history_is_thinned_and_keeps_its_last_step(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MAX_ROWS_READ", 600)
    page = report_page(write_counts(tmp_path, "a", [(700, "a")] * 77, count=700, every=None))
    assert "draws on 600 evenly spaced steps" in page
    assert "drawn through 500 evenly spaced steps" in page
    assert ">77 ±" in page


def other_kind(path, sketch, queries):
    nothing = np.empty((0, sketch.columns), np.int64)
    return write_output(path, sketch, queries, [], nothing, rho=1)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda p: write_counts(p, "a", until=0), "No step has been released"),
        (lambda p: write_counts(p, "a", count=1), "too weak to protect"),
        (lambda p: write_counts(p, "a", window=2, format="csv"), "sliding window of 2d"),
        (lambda p: write_counts(p, "", sketch=Sketch()), "no standing queries"),
        (lambda p: other_kind(p, Vector(2, 1e-3), {"1": 1}), "entries"),
        (lambda p: other_kind(p, join(Privacy(1).budget(4), Sketch(), 1), {"size": None}), "join"),
        (lambda p: write_points(p, {"x": AXIS}, [1], queries={"q": {"x": (1, 3)}}), "x 1 to 3"),
        (lambda p: write_points(p, {"x": AXIS, "y": AXIS}, [], every=None), "needs a snapshot"),
        (lambda p: write_points(p, dict.fromkeys("xyz", AXIS), []), "No cell stands out"),
        (lambda p: write_points(p, {"x": AXIS}, [1], window=2), "events of steps 3 to 4"),
        (lambda p: write_points(p, {"x": AXIS}, [1], window=3, every=2), "events of all steps"),
        (lambda p: write_points(p, {"x": Dimension(0, 1, 2**32)}, [0.5], width=64), "Median 0.5"),
    ],
)
def test_every_kind_of_output_gets_a_page_that_says_what_it_shows(tmp_path, show, write, words):
    assert words in show(write(tmp_path)).inner_text("main")


def test_the_command_writes_where_it_is_told_and_prints_the_path(tmp_path, capsys):
    file = tmp_path / "site" / "index.html"
    report.main(
        Namespace(
            output=str(write_counts(tmp_path / "out", "a")), to=str(file), view=None, smooth=False
        )
    )
    assert capsys.readouterr().out == f"{file}\n"
    assert file.read_text("utf-8").startswith("<!DOCTYPE html>")
    with pytest.raises(FastGameError, match="has no manifest"):
        report.main(Namespace(output=str(tmp_path / "absent"), to=None, view=None, smooth=False))
    assert not (tmp_path / "absent").exists()


@pytest.mark.parametrize("protect", ["all", "period"])
def test_the_header_says_what_an_allowance_protects(tmp_path, protect):
    unit = {"field": "user", "allowance": 2, "per": "2d", "protect": protect}
    project = Project(tmp_path, privacy={"rho": 0.5, "unit": unit})
    project.add("events", [{"step": 1, "key": "a", "user": "u"}])
    project.run()
    header = report_page(project.out).split("</header>")[0].split("<header>")[1]
    assert "within each user's allowance" in header and "level off" not in header
    assert "of any one user" in header and "`" not in header
    assert ("all that one user does" in header) == (protect == "all")
    for words in ("one period of 2d", "Only one period", "Rho over 4 periods</dt><dd>2<"):
        assert (words in header) == (protect == "period")
