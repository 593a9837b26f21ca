"""A count of units is bounded for each unit, and its comparison is as private as stated."""

import math
import random
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from fastgame_beam.transforms.inputs.quality import crowd
from fastgame_beam.transforms.inputs.quality.crowd import CROWD, CrowdTest, UnitSample


@pytest.fixture
def keys(monkeypatch):
    generator = random.Random(1)
    monkeypatch.setattr(crowd.secrets, "token_bytes", generator.randbytes)
    return [generator.randbytes(32) for _ in range(3000)]


@pytest.mark.parametrize("limit", [2, 20, 1000])
def test_a_merged_sample_is_the_brute_force_count_of_the_lowest_units(limit):
    generator = np.random.default_rng(0)
    ids, is_odd = generator.integers(-64, 64, 900) << 57, generator.random(900) < 0.3
    parts = [UnitSample.of(ids[i::7], is_odd[i::7], limit) for i in range(7)]
    sample = UnitSample.merged(parts, limit)

    records, odd = Counter(ids.tolist()), Counter(ids[is_odd].tolist())
    lowest = sorted(records)[:limit]
    assert sample.ids.tolist() == lowest
    assert sample.odd_units == pytest.approx(sum(odd[unit] / records[unit] for unit in lowest))


def test_one_unit_moves_a_count_or_a_share_by_at_most_one():
    generator = np.random.default_rng(1)
    for _ in range(300):
        ids = 2 * generator.integers(0, 40, generator.integers(80))
        is_odd = generator.random(len(ids)) < generator.random()
        added = np.full(900, 2 * generator.integers(0, 40) + 1)
        added_odd = generator.random(900) < generator.integers(2)
        before = UnitSample.of(ids, is_odd, 16)
        after = UnitSample.of(np.r_[ids, added], np.r_[is_odd, added_odd], 16)
        for share in (0, 0.5, 0.9):
            move = after.odd_units - before.odd_units - share * (after.size - before.size)
            assert abs(move) <= 1 + 1e-9


def _tail(x):
    """The chance that the sum of two Laplace draws exceeds x >= 0."""
    return (2 + x / crowd.NOISE_SCALE) / 4 * math.exp(-x / crowd.NOISE_SCALE)


def test_the_noise_is_the_sum_of_two_laplace_draws(keys):
    for shortfall in (0, 6, 20):
        passed = sum(CrowdTest(key, "run 2").passes(-shortfall) for key in keys)
        assert stats.binomtest(passed, len(keys), _tail(shortfall)).pvalue > 1e-3


def test_the_constants_give_the_stated_guarantee():
    epsilon = 3 / crowd.NOISE_SCALE
    assert epsilon <= 0.5
    assert (1 + math.exp(epsilon)) * _tail(crowd.MAX_NOISE) <= 4e-6


def test_retries_do_not_average_the_noise_away(keys):
    """With only fresh noise, the majority of many retries would tell 99 units from 101."""

    def majority(key, excess):
        test = CrowdTest(key, "run 2")
        return sum(test.passes(excess) for _ in range(101)) > 50

    assert 0.3 < np.mean([majority(key, -1) for key in keys[:200]]) < 0.55
    assert 0.45 < np.mean([majority(key, +1) for key in keys[:200]]) < 0.7


def test_ten_units_are_never_a_crowd_whatever_the_noise(monkeypatch):
    monkeypatch.setattr(crowd, "_laplace", lambda _: 1e9)
    assert not CrowdTest(bytes(32), "run 2").passes(10 - CROWD)
    assert CrowdTest(bytes(32), "run 2").passes(11 - CROWD)
