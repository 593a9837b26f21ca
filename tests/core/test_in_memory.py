import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastgame_beam.core import (
    Counts,
    Dimension,
    FastGameError,
    JoinSize,
    Privacy,
    RangeCounts,
    Sketch,
    Sums,
    VectorSum,
)
from fastgame_beam.core.sketches.ranges import ranges

EXACT = {"privacy": Privacy(1e12), "horizon": 16, "noise_key": bytes(32)}
NOISY = EXACT | {"privacy": Privacy(0.5)}


@pytest.mark.slow
def test_core_does_not_import_beam():
    code = "import sys, fastgame_beam.core; sys.exit('apache_beam' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("sketch", [None, Sketch(5, 4096)])
def test_counts_follow_insertions_and_deletions(sketch):
    generator, truth = np.random.default_rng(0), Counter()
    counts = Counts(range(20), sketch=sketch, **EXACT)
    for step in (1, 2, 7, 16):
        keys, signs = generator.integers(25, size=200), generator.choice([1, 1, -1], 200)
        counts.add(step, keys, signs)
        for key, sign in zip(keys, signs, strict=True):
            truth[key] += sign
        assert [e.estimate for e in counts.read(step).values()] == [truth[k] for k in range(20)]


def test_events_of_a_later_step_wait_for_it():
    counts = Counts(["a"], **EXACT)
    counts.add(5, ["a"])
    counts.add(2, ["a"])
    assert [counts.read(step)["a"].estimate for step in (1, 4, 5)] == [0, 1, 2]


def test_reading_twice_gives_the_same_and_closes_the_step():
    counts = Counts(["a", "b"], **NOISY)
    assert counts.read(3)["b"] == counts.read(3, ["b"])["b"]
    with pytest.raises(FastGameError, match="Add late events to step 4"):
        counts.add(3, ["a"])
    with pytest.raises(FastGameError, match="in order"):
        counts.read(2)
    with pytest.raises(FastGameError, match="from 1 to 16"):
        counts.add(17, ["a"])


def test_sums_clip_each_value():
    sums = Sums(["a"], bounds=(-2, 10), **EXACT)
    sums.add(1, ["a"] * 4, [3.25, 1e300, -50, 0.1])
    assert sums.read(1)["a"].estimate == pytest.approx(11.35, abs=1e-3)


def test_vectors_are_clipped_in_norm_and_may_be_sparse():
    vector = VectorSum(2**22, max_norm=10, **EXACT)
    vector.add(1, {5: 3e300, 2**21: -4e300})
    vector.add(1, {5: 0.5})
    found = [e.estimate for e in vector.read(2, [5, 2**21, 7]).values()]
    assert found == pytest.approx([6.5, -8, 0], abs=1e-3)


@settings(deadline=None, derandomize=True, max_examples=40)
@given(
    bins=st.lists(st.sampled_from([1, 2, 5, 16, 2**32]), min_size=1, max_size=3).filter(
        lambda bins: bins.count(2**32) < 2
    ),
    basis=st.sampled_from(["haar", "dyadic"]),
    horizon=st.sampled_from([1, 9]),
    seed=st.integers(0, 99),
)
def test_rectangles_match_a_brute_force_count(bins, basis, horizon, seed):
    generator = np.random.default_rng(seed)
    dimensions = {f"d{i}": Dimension(-3, size - 3, size) for i, size in enumerate(bins)}
    options = EXACT | {"horizon": horizon, "sketch": Sketch(7, 1024)}
    structure = RangeCounts(dimensions, basis=basis, **options)
    points = np.column_stack([generator.uniform(-4, size - 2, 12) for size in bins])
    signs = generator.choice([1, 1, -1], 12)
    structure.add(1, points, signs)
    for _ in range(5):
        ends = np.array(
            [np.sort(generator.choice(size + 1, 2, replace=False)) - 3 for size in bins]
        )
        inside = np.all((points >= ends[:, 0]) & (points < ends[:, 1]), axis=1)
        answer = structure.read(horizon, dict(zip(dimensions, ends.tolist(), strict=True)))
        assert answer.estimate == pytest.approx(signs[inside].sum(), abs=1e-6)


def test_three_dimensions_of_the_largest_size_work():
    axis = Dimension(0, 2**32, 2**32)
    structure = RangeCounts({"x": axis, "y": axis, "z": axis}, **EXACT)
    structure.add(1, [[5, 2**31, 2**32 - 1]])
    assert structure.read(1, {"x": (5, 6), "y": (7, 2**31 + 1)}).estimate == pytest.approx(1)
    assert structure.read(1, {"x": (5, 6), "z": (9, 2**32 - 1)}).estimate == pytest.approx(0)


def test_a_value_on_a_decimal_edge_is_in_the_bin_that_starts_there():
    structure = RangeCounts({"x": Dimension(0.1, 1.1, 10)}, **EXACT)
    edges = [round(0.1 * i, 1) for i in range(1, 12)]
    structure.add(1, edges)
    assert [structure.read(1, {"x": edges[i : i + 2]}).estimate for i in range(10)] == [1] * 10


def test_the_papers_construction_sketches_every_dyadic_component():
    budget, axis = Privacy(0.5, calibration="paper").budget(366), Dimension(0, 1, 1024)
    paper = ranges(budget, {"x": axis, "y": axis}, "dyadic", Sketch(5, 2048))
    assert (paper.cells, paper.squared_sensitivity) == (100 * 5 * 2048, 100 * 5)
    assert budget.scale(500) ** 2 == pytest.approx(500 * (9 + 2) / (8 * 0.5))


def test_join_sizes_match_a_brute_force_count_beyond_64_bits_of_products():
    join, own = JoinSize(**EXACT), JoinSize(self_join=True, **EXACT)
    left, right = np.repeat([1, 2, 3], [3_000_000, 5, 1]), [1, 1, 2, 4]
    join.add(1, left, right)
    join.add(2, right=[1], signs=-1)
    own.add(1, left)
    assert [join.read(step).estimate for step in (1, 2)] == [6_000_005, 3_000_005]
    assert own.read(1).estimate == 3_000_000**2 + 26


def test_a_refreshed_join_lags_by_less_than_its_period():
    join = JoinSize(refresh_every=4, sketch=Sketch(1, 2**14), **EXACT)
    join.add(2, range(40), range(40))
    sizes = [join.read(step).estimate for step in range(1, 8)]
    assert 0 == sizes[0] < sizes[1] < sizes[2] < sizes[3] < sizes[4] == sizes[6] == 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Counts(["a"], **EXACT).add(1, "abc"), "list of keys"),
        (lambda: Counts(["a"], **EXACT).add(1, ["a", None]), "null"),
        (lambda: Counts(["a"], **EXACT).add(1, ["a"], 2), r"\+1 or -1"),
        (lambda: Counts(["a"], **EXACT).read(1, ["b"]), "not among the listed"),
        (lambda: Counts([1, "1"], **EXACT), "same key"),
        (lambda: Counts(**EXACT), "List the `keys`"),
        (lambda: Counts(sketch=Sketch(31, 2**26), **EXACT), "limit"),
        (lambda: Sums(["a"], bounds=(0, 1), **EXACT).add(1, ["a"], [np.nan]), "NaN"),
        (lambda: Sums(["a"], bounds=(0, 1), **EXACT).add(1, ["a"], [1, 2]), "values"),
        (lambda: VectorSum(2, max_norm=1, **EXACT).add(1, [1]), "2 numbers"),
        (lambda: RangeCounts({"xs": Dimension(0, 4, 4)}, **EXACT).read(1, {"x": (0, 1)}), "`xs`"),
        (lambda: RangeCounts({"x": Dimension(0, 4, 4)}, **EXACT).read(1, {"x": (3, 1)}), "no bin"),
        (lambda: JoinSize(self_join=True, **EXACT).add(1, [1], [1]), "only a left"),
        (lambda: Privacy(0.5, epsilon=1), "or as both"),
        (lambda: Privacy(-1), "above 0"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(call, message):
    with pytest.raises(FastGameError, match=message):
        call()
