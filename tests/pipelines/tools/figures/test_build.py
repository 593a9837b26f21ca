import logging

import numpy as np
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.tools.figures.build import build_figures
from fastgame_beam.pipelines.tools.figures.view import read_view
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from tests.pipelines.tools.figures.outputs import Job, counts, windowed, withdraw


def figures_of(out, figures=None, **options):
    view = read_view(figures and {"figures": figures})
    return {each.name: each for each in build_figures(OutputFolder(str(out)), view, **options)}


def coverage(figure, truth):
    shown = figure.present & ~figure.hidden
    assert shown.sum() > 1000
    return np.mean(((figure.low <= truth) & (truth <= figure.high))[shown])


def rms(errors):
    return np.sqrt(np.mean(errors**2))


class Shops:
    """Sales by shop and aisle, by shop, and in all. The last aisle sells `last` a step."""

    def __init__(self, folder, *, shops=150, steps=24, window=1, last=400, **options):
        random = np.random.default_rng(1)
        fine = random.poisson([900, 500, last], (steps, shops, 3))
        self.events = {
            "aisles": fine.reshape(steps, -1),
            "shops": fine.sum(axis=2),
            "total": fine.sum(axis=(1, 2))[:, None],
        }
        names = [f"s{shop}" for shop in range(shops)]
        more = {"window": f"{window}d"} if window else {}
        releases = {
            "aisles": counts(["shop", "aisle"], [[s, a] for s in names for a in "abc"], **more),
            "shops": counts("shop", names, **more),
            "total": counts(**more),
        }
        self.job = Job(folder, releases, self.events, **options)
        self.window = window
        self.out = self.job.publish()
        self.truth = {name: windowed(each, window) for name, each in self.events.items()}


TREE = {"total": None, "shops": {"adds_up_to": "total"}, "aisles": {"adds_up_to": "shops"}}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return Shops(tmp_path_factory.mktemp("small"), shops=4, steps=12, last=0, rho=0.002)


def test_with_no_view_each_release_is_a_figure_and_no_count_is_negative(small):
    figures = figures_of(small.out)
    assert list(figures) == ["aisles", "shops", "total"]
    aisles = figures["aisles"]
    rows = Published(small.out).rows("aisles")
    assert aisles.raw.ravel().tolist() == [row.estimate for row in rows]
    assert aisles.raw.min() < 0
    for name, field in (("value", "estimate"), ("low", "low"), ("high", "high")):
        assert getattr(aisles, name).ravel().tolist() == [max(getattr(r, field), 0) for r in rows]
    assert (aisles.key_fields, aisles.keys[1]) == (("shop", "aisle"), ("s0", "b"))
    assert figures_of(small.out, {"aisles": {"negative": True}})["aisles"].value.min() < 0


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("last", [0, 400])
def test_parts_equal_their_totals_exactly_and_have_less_error(tmp_path, last, smooth):
    shops = Shops(tmp_path, last=last)
    figures = figures_of(shops.out, TREE, smooth=smooth)
    aisles, by_shop, total = (figures[name].value for name in ("aisles", "shops", "total"))
    assert np.array_equal(aisles.reshape(24, -1, 3).sum(axis=2), by_shop)
    assert [sum(row[::-1]) for row in aisles.tolist()] == total.ravel().tolist()
    assert aisles.min() >= 0
    for name in ("aisles", "shops"):
        figure, truth = figures[name], shops.truth[name]
        assert rms(figure.value - truth) < 0.92 * rms(figure.raw - truth)
        assert 0.92 < coverage(figure, truth) < 0.98
        assert np.all((figure.low <= figure.value) & (figure.value <= figure.high))


def test_a_tree_is_fitted_as_dense_least_squares_would(tmp_path):
    random = np.random.default_rng(2)
    fine = random.poisson(5000, (3, 2, 3))
    truth = {
        "cells": fine.reshape(3, -1),
        "rows": fine.sum(axis=2),
        "total": fine.sum(axis=(1, 2))[:, None],
        "columns": fine.sum(axis=1),
    }
    releases = {
        "cells": counts(["r", "c"], [[r, c] for r in "xy" for c in "abc"], share=0.1),
        "rows": counts("r", "xy", share=0.2),
        "total": counts(share=0.3),
        "columns": counts("c", "abc", share=0.4),
    }
    out = Job(tmp_path, releases, truth).publish()
    totals = {"cells": "rows", "rows": "total", "columns": "total"}
    view = {name: {"adds_up_to": totals[name]} if name in totals else None for name in releases}
    figures = figures_of(out, view).values()

    rows = [row for row in Published(out).rows() if row.step == 3]
    noisy, noise = np.array([(row.estimate, row.stddev**2) for row in rows]).T
    gaps = np.zeros((4, 12))
    for gap, (parts, total) in zip(
        gaps, [([0, 1, 2], 6), ([3, 4, 5], 7), ([6, 7], 8), ([9, 10, 11], 8)], strict=True
    ):
        gap[parts], gap[total] = 1, -1
    fit = np.eye(12) - (gaps * noise).T @ np.linalg.solve(gaps * noise @ gaps.T, gaps)
    value, low, high = (
        np.concatenate([getattr(each, name)[2] for each in figures])
        for name in ("value", "low", "high")
    )
    assert value == pytest.approx(fit @ noisy)
    assert (high - low) / 2 / 1.959964 == pytest.approx(np.sqrt(np.diag(fit * noise @ fit.T)))


def test_parts_that_miss_their_total_are_reported_and_do_not_move_it(tmp_path, caplog):
    truth = {"parts": np.full((4, 2), 1000), "total": np.full((4, 1), 3000)}
    out = Job(tmp_path, {"parts": counts("k", "ab"), "total": counts()}, truth).publish()
    figures = figures_of(out, {"total": None, "parts": {"adds_up_to": "total"}})
    assert "`parts` misses `total` by more than noise, in 4 of 4" in caplog.text
    assert np.array_equal(figures["total"].value, figures["total"].raw)
    assert np.all(figures["parts"].low < figures["parts"].raw)


@pytest.mark.parametrize(
    ("mechanism", "window", "over"),
    [("fastgame", 0, 1), ("blt", 0, 7), ("fastgame", 1, 1), ("blt", 7, 1), ("fastgame", 7, 7)],
)
def test_intervals_of_ratios_and_changes_cover(tmp_path, mechanism, window, over):
    shops = Shops(tmp_path, window=window, mechanism=mechanism)
    check_coverage(shops, over, {})
    check_coverage(shops, over, TREE)


def check_coverage(shops, over, tree):
    view = tree | {
        "share": {"ratio": ["aisles", "shops"]},
        "of_all": {"ratio": ["aisles", "total"]},
        "gain": {"change": "aisles", "over": f"{over}d"},
        "growth": {"change": "aisles", "over": f"{over}d", "relative": True},
        "share_gain": {"change": "share", "over": f"{over}d"},
        "gain_gain": {"change": "gain", "over": f"{over}d"},
    }
    figures = figures_of(shops.out, view)

    def earlier(truth):
        return np.vstack([np.full((over, truth.shape[1]), np.nan), truth[:-over]])

    aisles = shops.truth["aisles"]
    share = aisles / shops.truth["shops"].repeat(3, axis=1)
    full = aisles.copy()
    full[: max(shops.window - 1, 0)] = np.nan  # a window that is not yet full is no base
    gain = aisles - earlier(full)
    truths = {
        "share": share,
        "of_all": aisles / shops.truth["total"],
        "gain": gain,
        "growth": aisles / earlier(full) - 1,
        "share_gain": share - earlier(share),
        "gain_gain": gain - earlier(gain),
    }
    for name, truth in truths.items():
        assert np.array_equal(figures[name].present, ~np.isnan(truth)), name
        assert 0.93 < coverage(figures[name], truth) < 0.97, name


def test_a_ratio_whose_denominator_could_be_zero_is_hidden(small):
    ratio = figures_of(small.out, {"r": {"ratio": ["shops", "aisles"]}})["r"]
    assert not ratio.hidden[:, 0::3].any()
    assert ratio.hidden[:, 2::3].mean() > 0.85
    assert not np.isinf([ratio.value, ratio.low, ratio.high, ratio.raw]).any()


@pytest.mark.parametrize("hide", [{"below": 200}, {"relative_error": 0.15}])
def test_a_hidden_row_shows_through_no_value_or_interval(small, hide):
    view = {
        "aisles": {"hide": hide},
        "share": {"ratio": ["aisles", "shops"]},
        "gain": {"change": "aisles"},
    }
    for figure in figures_of(small.out, view).values():
        empty = np.broadcast_to(np.arange(12) % 3 == 2, figure.hidden.shape)
        assert np.array_equal(figure.hidden, empty & figure.present)
        assert np.isnan([figure.value[empty], figure.low[empty], figure.high[empty]]).all()


def test_a_steps_rows_use_no_later_step(tmp_path):
    shops = Shops(tmp_path, shops=5, steps=16, last=0)
    view = {"figures": TREE | {"r": {"ratio": ["aisles", "shops"]}, "c": {"change": "shops"}}}
    whole = Published(shops.out).table(view, smooth=True).to_pylist()
    for file in sorted(shops.out.glob("releases/*"))[9:]:
        file.unlink()
    early = Published(shops.out).table(view, smooth=True).to_pylist()
    assert early == [row for row in whole if row["step"] <= 9]


def test_only_what_rests_on_the_smoother_is_marked(small):
    view = TREE | {
        "shops": {"adds_up_to": "total", "smooth": True},
        "r": {"ratio": ["shops", "total"]},
        "plain": {"ratio": ["shops", "total"], "smooth": False},
        "c": {"change": "shops"},
    }
    figures = figures_of(small.out, view)
    assert {name for name in figures if figures[name].smoothed} == {"shops", "aisles", "r"}
    unsmoothed = figures_of(small.out, TREE)
    assert figures["total"].value == pytest.approx(unsmoothed["total"].value)
    assert figures["shops"].value != pytest.approx(unsmoothed["shops"].value)
    assert figures["c"].value[1:] == pytest.approx(np.diff(unsmoothed["shops"].value, axis=0))


def test_a_running_total_is_not_smoothed_and_never_falls(tmp_path, caplog):
    out = Job(tmp_path, {"n": counts("k", "abc")}, {"n": np.zeros((9, 3), int)}).publish()
    with caplog.at_level(logging.WARNING):
        figures = figures_of(out, {"n": None, "new": {"change": "n"}}, smooth=True)
    assert "`n` is not smoothed" in caplog.text
    assert not figures["n"].smoothed
    assert np.nanmin(figures["new"].raw) < 0 == np.nanmin(figures["new"].value)


def test_a_withdrawn_step_has_no_rows_and_is_compared_with_nothing(tmp_path, caplog):
    out = Job(tmp_path, {"n": counts()}, {"n": np.full((5, 1), 1000)}).publish()
    withdraw(out, 3)
    withdraw(out, 5)
    published = Published(out)
    rows = published.table({"figures": {"n": None, "c": {"change": "n"}}}).to_pylist()
    assert [(row["figure"], row["step"]) for row in rows] == [
        ("n", 1),
        ("n", 2),
        ("c", 2),
        ("n", 4),
    ]
    assert "Step 3 was withdrawn (a bad load). Answers of `n`" in caplog.text
    assert [row.step for row in published.ask("n")] == [4]
    with pytest.raises(FastGameError, match=r"Step 3 was withdrawn \(a bad load\)"):
        published.ask("n", step=3)


@pytest.mark.parametrize("format", ["csv", "avro"])
def test_every_format_of_release_files_gives_the_same_table(tmp_path, small, format):
    other = Shops(tmp_path, shops=4, steps=12, last=0, rho=0.002, format=format)
    assert Published(other.out).table() == Published(small.out).table()


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        ("shop: {title: x}", "line 2: figures.shop: is no release.*Did you mean `shops`"),
        ("shops: {titel: x}", "figures.shops.titel: unknown key. Did you mean `title`"),
        ("shops: {hide: {under: 3}}", "hide.under: unknown key"),
        ("shops: {hide: {relative_error: 0}}", "must be above 0"),
        ("shops: {hide: 3}", "must be a mapping"),
        ("shops: {smooth: ture}", "Did you mean `true`"),
        ("shops: {adds_up_to: totl}", "must name a release.*Did you mean `total`"),
        ("shops: {adds_up_to: shops}", "depends on itself"),
        ("shops: {adds_up_to: aisles}", "is by shop, and `aisles` is by shop, aisle"),
        ("shops: {over: 7d}", "goes with `change`"),
        ("shops: {change: total}", "is the name of a release"),
        ("r: {ratio: [shops]}", "must name two"),
        ("r: {ratio: [shops, totals]}", "`totals` is no figure or release"),
        ("r: {ratio: [shops, total], adds_up_to: total}", "is for a release"),
        ("c: {change: total, over: 36h}", "figures.c: `over` must be one or more whole steps"),
        ("c: {change: total, over: week}", "figures.c: .*week"),
        ("c: {change: total, smooth: true}", "a change cannot be smoothed"),
        ("c: {change: c}", "depends on itself"),
    ],
)
def test_a_mistyped_view_is_refused_with_its_place(tmp_path, small, figures, message):
    view = tmp_path / "view.yaml"
    view.write_text(f"figures:\n  {figures}\n")
    with pytest.raises(FastGameError, match=message):
        Published(small.out).table(view)


def test_parts_over_another_window_are_refused(tmp_path):
    releases = {"parts": counts("k", "ab", window="2d"), "total": counts()}
    out = Job(tmp_path, releases, {"parts": np.ones((4, 2), int), "total": np.ones((4, 1), int)})
    with pytest.raises(FastGameError, match="covers other periods than `total`"):
        figures_of(out.publish(), {"parts": {"adds_up_to": "total"}})


@pytest.mark.parametrize("figure", [{"a": {"adds_up_to": "b"}}, {"r": {"ratio": ["a", "b"]}}])
def test_keys_that_have_nothing_in_common_are_refused(tmp_path, figure):
    releases = {"a": counts("shop", "xy"), "b": counts("aisle", "uv")}
    out = Job(tmp_path, releases, dict.fromkeys("ab", np.ones((2, 2), int))).publish()
    with pytest.raises(FastGameError, match="is by shop, and `b` is by aisle"):
        figures_of(out, figure)


def test_a_month_is_compared_with_the_month_before(tmp_path):
    events = np.full((70, 1), 10)
    job = Job(tmp_path, {"n": counts(window="1mo")}, {"n": events}, rho=1e9)
    change = figures_of(job.publish(), {"c": {"change": "n"}})["c"]
    first = change.present.argmax()
    assert change.steps[first] == 31 + 29
    assert change.value[first] == pytest.approx(290 - 310, abs=0.01)


def test_a_job_with_no_steps_yet_has_an_empty_table(tmp_path):
    out = Shops(tmp_path, shops=2, steps=2).out
    for file in out.glob("releases/*"):
        file.unlink()
    view = TREE | {
        "r": {"ratio": ["aisles", "shops"]},
        "c": {"change": "r"},
        "d": {"change": "total"},
    }
    assert Published(out).export(tmp_path / "figures.duckdb", {"figures": view}, smooth=True) == 0
    assert Published(out).table().column_names[:5] == ["figure", "query", "shop", "aisle", "step"]
