import numpy as np
import pytest

from fastgame_beam.core import Dimension, FastGameError
from fastgame_beam.pipelines import Published
from tests.pipelines.tools.reader.outputs import write_points

POINTS = np.random.default_rng(0).normal([0, 40], [8, 15], (5000, 2)).clip([-30, 0], [29, 99])


@pytest.fixture(scope="module", params=["haar", "dyadic"])
def published(request, tmp_path_factory):
    dimensions = {"x": Dimension(-30, 30, 60), "y": Dimension(0, 100, 100)}
    return Published(
        write_points(tmp_path_factory.mktemp("out"), dimensions, POINTS, basis=request.param)
    )


def test_a_grid_is_numpys_histogram(published):
    cells = published.histogram("r", {"y": [10, 15, 50, 99], "x": 4}, within={"x": (-10, 10)})
    truth, *_ = np.histogram2d(*POINTS.T, [[-10, -5, 0, 5, 10], [10, 15, 50, 99 - 1e-9]])
    assert [cell.estimate for cell in cells] == pytest.approx(truth.ravel())
    assert (cells[1].query, cells[1].rectangle) == (
        "x=-10:-5,y=15:50",
        {"x": (-10, -5), "y": (15, 50)},
    )


@pytest.mark.parametrize(("parts", "cells"), [(1, 1), (7, 7), (1000, 60)])
def test_any_number_of_parts_covers_the_dimension_once(published, parts, cells):
    histogram = published.histogram("r", {"x": parts})
    assert len(histogram) == cells
    assert sum(cell.estimate for cell in histogram) == pytest.approx(len(POINTS))


@pytest.mark.parametrize(
    ("bins", "within"),
    [({"x": 60, "y": 100}, {"x": (-7, 23)}), ({"x": 7, "y": [0, 30, 45, 100]}, None), ({}, None)],
)
def test_the_densest_cells_are_the_top_of_the_grid(published, bins, within):
    grid = {cell.query: cell.estimate for cell in published.histogram("r", bins, within=within)}
    densest = published.densest("r", 5, bins, within=within)
    assert [cell.estimate for cell in densest] == sorted(grid.values(), reverse=True)[:5]
    assert all(grid[cell.query] == cell.estimate for cell in densest)


def test_the_descent_finds_spikes_among_four_billion_bins(tmp_path):
    spikes = {3_000_000_001: 3000, 17: 2000, 2**32 - 1: 1000}
    background = np.random.default_rng(0).integers(0, 2**31, 20_000)
    points = np.r_[background, np.repeat([*spikes], [*spikes.values()])]
    write_points(tmp_path, {"x": Dimension(0, 2**32, 2**32)}, points, rho=0.5, width=1024, count=1)
    published = Published(tmp_path)
    for cell, (place, count) in zip(published.densest("r", 3), spikes.items(), strict=True):
        assert cell.rectangle == {"x": (place, place + 1)}
        assert abs(cell.estimate - count) < 4 * cell.stddev < 200
    with pytest.raises(FastGameError, match="too large"):
        published.histogram("r", {"x": 2**32})


@pytest.mark.parametrize(
    ("bins", "message"),
    [({"z": 2}, "Choose from"), ({"x": 0}, "whole"), ({"x": [1]}, "two edges"), (8, "maps")],
)
def test_a_grid_that_makes_no_sense_is_refused(published, bins, message):
    with pytest.raises(FastGameError, match=message):
        published.histogram("r", bins)
