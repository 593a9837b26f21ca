import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.eager_tree import reconstruction_matrix
from fastgame_beam.core.noise.algorithm_1 import CellNoise, noise_update
from fastgame_beam.core.noise.fastgame import FastGaMe


def normal_of(word):
    negative, tail = divmod(int(word), 2**63)
    return (-1) ** negative * norm.isf((tail + 0.5) / 2**64)


@pytest.mark.slow
@pytest.mark.parametrize("height", [0, 1, 2, 5, 12, 40])
def test_the_tuned_kernel_equals_the_plain_algorithm(height):
    generator, mechanism, cells = np.random.default_rng(height), FastGaMe(2**height), 6
    plain, state = [CellNoise() for _ in range(cells)], np.zeros((mechanism.words, cells), np.int64)
    # Gaps of every size, and repeats.
    gaps = (2 ** generator.uniform(-1, max(height - 2, 1), 60)).astype(np.int64)
    for step in np.minimum(1 + gaps.cumsum(), 2**height).tolist():
        slots = np.sort(generator.choice(cells, 4, replace=False))
        words, tuned = generator.integers(2**64, size=(4, 2), dtype=np.uint64), np.empty(4)
        wanted = [
            noise_update(plain[slot], step, height, normal_of(bridge), normal_of(tail))
            for slot, (tail, bridge) in zip(slots, words, strict=True)
        ]
        mechanism.advance(state, slots, step, words.ravel(), tuned)
        assert tuned == pytest.approx(wanted, abs=1e-10)


@pytest.mark.parametrize("steps", [range(1, 17), [2, 3, 3, 9, 16], [16]])
def test_the_plain_algorithm_has_the_covariance_of_the_whole_tree(steps):
    columns = []
    for draws in np.eye(2 * len(steps)).reshape(-1, len(steps), 2):  # noise is linear in these
        cell = CellNoise()
        columns.append([noise_update(cell, t, 4, *z) for t, z in zip(steps, draws, strict=True)])
    paths = reconstruction_matrix(4)[np.array(steps) - 1]
    assert np.allclose(np.transpose(columns) @ columns, paths @ paths.T)
