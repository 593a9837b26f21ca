"""The page of a view, in a real browser at a phone's width."""

import numpy as np
import pytest
import yaml

from tests.pipelines.tools.figures.outputs import Job, counts, withdraw

KEYS = ["tea", "<b>cake</b>", "jam", "figs"]
EVENTS = np.tile([300, 1000, 20, 90], (60, 1))
EVENTS[-1] = [600, 900, 17, 90]
VIEW = {
    "title": "Daily sales",
    "figures": {
        "total": {"title": "Takings", "unit": "$"},
        "by_item": {"unit": "$", "adds_up_to": "total", "hide": {"below": 50}},
        "share": {"ratio": ["by_item", "total"], "unit": "%"},
    },
}


def shop(tmp_path, view=VIEW, until=None, rho=1e9):
    releases = {"total": counts(window="1d"), "by_item": counts("item", KEYS, window="1d")}
    truth = {"total": EVENTS.sum(axis=1, keepdims=True), "by_item": EVENTS}
    (tmp_path / "view.yaml").write_text(yaml.safe_dump(view, sort_keys=False))
    return Job(tmp_path, releases, truth, rho=rho).publish(until), str(tmp_path / "view.yaml")


def column(page, number):
    cells = page.locator("table").first.locator(f"tbody td:nth-child({number})")
    return [text.split("\n")[0] for text in cells.all_inner_texts()]


@pytest.mark.slow
def test_a_headline_has_its_unit_and_its_change(tmp_path, show):
    page = show(*shop(tmp_path))
    assert page.inner_text("h1") == page.title() == "Daily sales"
    assert page.inner_text(".subtitle") == "Up to 29 Feb 2024"
    assert page.inner_text(".big") == "$1,607"
    assert "▲ +13.97" in page.inner_text(".moved")  # from 1,410
    assert "on the day before" in page.inner_text(".headlines")


def test_noise_is_not_called_a_change(tmp_path, show):
    page = show(*shop(tmp_path, until=30, rho=0.001))
    assert "No clear change on the day before" in page.inner_text(".headlines")


@pytest.mark.slow
def test_a_table_sorts_by_any_column_and_keeps_hidden_rows_last(tmp_path, show):
    page = show(*shop(tmp_path))
    assert column(page, 1) == ["<b>cake</b>", "tea", "figs", "jam"]
    assert column(page, 2) == ["$900", "$600", "$90", "hidden"]
    page.get_by_role("button", name="Change on").click()
    assert column(page, 1) == ["tea", "figs", "<b>cake</b>", "jam"]
    page.get_by_role("button", name="Change on").click()
    assert column(page, 1) == ["<b>cake</b>", "figs", "tea", "jam"]
    page.get_by_role("button", name="Item").first.click()
    assert column(page, 1) == ["<b>cake</b>", "figs", "jam", "tea"]


def test_a_hidden_value_is_nowhere_in_the_file(tmp_path, show):
    page = show(*shop(tmp_path))
    for row in page.locator("tr", has_text="jam").all():
        assert not any(map(str.isdigit, row.inner_html()))
    assert page.locator("figure", has_text="jam").count() == 0


def test_a_date_on_the_axis_lies_under_its_step(tmp_path, show):
    page = show(*shop(tmp_path))
    chart = page.locator(".series").first
    label = chart.locator(".x", has_text="Feb").first
    box, plot = label.bounding_box(), chart.locator("svg").bounding_box()
    # The steps end from 2 January to 1 March, and 1 February is 30 of those 59 days along.
    assert box["x"] + box["width"] / 2 == pytest.approx(plot["x"] + plot["width"] * 30 / 59, abs=2)


def test_the_guarantee_stands_once_and_smoothing_is_marked(tmp_path, show):
    page = show(*shop(tmp_path, rho=0.01), smooth=True)
    assert page.inner_text("main").count("differential privacy") == 1
    assert page.locator("section h2 .badge").all_inner_texts() == ["smoothed"] * 3
    page.get_by_text("How to read this page").click()
    assert "epsilon = " in page.inner_text("details")


def test_a_withdrawn_step_is_a_gap_in_the_line(tmp_path, show):
    out, view = shop(tmp_path)
    withdraw(out, 31)
    page = show(out, view)
    assert "31 Jan 2024 was withdrawn (a bad load)" in page.inner_text("header")
    assert page.locator(".series").first.locator(".line").count() == 2
