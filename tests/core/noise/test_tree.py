import numpy as np
import pytest

from benchmarks.eager_tree import EagerTree, reconstruction_matrix, strategy_matrix
from fastgame_beam.core.noise.tree_sensitivity import exact_sensitivity, paper_sensitivity


@pytest.mark.parametrize("height", range(7))
def test_the_factors_multiply_to_the_prefix_sum_matrix(height):
    product = reconstruction_matrix(height) @ strategy_matrix(height)
    assert np.array_equal(product, np.tri(2**height))


@pytest.mark.parametrize("height", range(7))
def test_the_papers_bound_is_the_squared_column_norm_of_its_strategy(height):
    assert np.sum(strategy_matrix(height) ** 2, axis=0).max() == paper_sensitivity(height)


@pytest.mark.parametrize("height", range(10))
def test_the_exact_sensitivity_matches_a_dense_solve_from_above(height):
    paths, shifts = reconstruction_matrix(height), np.tri(2**height)
    dense = np.sum(shifts * np.linalg.solve(paths @ paths.T, shifts), axis=0).max()
    assert dense <= exact_sensitivity(height) <= dense * (1 + 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("height", [17, 21])
def test_the_bound_past_enumeration_is_above_the_maximum_and_close(height):
    size, i = 2**height, np.arange(2**height)
    sums = (size - i) ** 2.0 / (size * (2 * size - 1))
    for j in range(1, height + 1):
        sums += np.minimum(i % 2**j, 2**j - i % 2**j) ** 2.0 / (2**j * (2**j - 1))
    assert sums.max() <= exact_sensitivity(height) <= sums.max() * 1.001


def test_the_bound_at_the_largest_horizon_is_close_to_a_witness():
    size, i = 2**40, 2**40 // 3
    witness = (size - i) ** 2 / (size * (2 * size - 1))
    witness += sum(min(i % 2**j, 2**j - i % 2**j) ** 2 / (2**j * (2**j - 1)) for j in range(1, 41))
    assert witness <= exact_sensitivity(40) <= witness * 1.01


def test_the_eager_tree_has_the_covariance_of_shared_nodes():
    tree, paths = EagerTree(100_000, 3, np.random.default_rng(1)), reconstruction_matrix(3)
    assert np.allclose(np.cov([tree.next() for _ in range(8)]), paths @ paths.T, atol=0.08)
