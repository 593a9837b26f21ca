"""The table of docs/histories.md: what two histories of the tree cost together, in units of rho."""

import numpy as np

from fastgame_beam.core.noise.algorithm_1 import CellNoise, noise_update
from fastgame_beam.core.noise.fastgame import FastGaMe


def worst_costs(horizon: int) -> tuple[float, float]:
    """Of an event that only one history has, and of one that differs in its step or sign."""
    tree = FastGaMe(horizon)
    steps = np.arange(1, horizon + 1)
    covariance = tree.covariance(np.minimum.outer(steps, steps), np.maximum.outer(steps, steps))
    shifts = np.tri(horizon, horizon + 1)  # a column for each step's event, and one for no event
    of_means = shifts.T @ np.linalg.solve(covariance, shifts)
    cell = CellNoise()
    in_one = differing = 0.0
    for fork in range(1, horizon):
        noise_update(cell, fork, tree.height, 0, 0)
        # The state's prefix sums, by how many nodes each has.
        nodes = np.array([level + 1.0 for level in cell.prefix_sums if level >= 0])
        with_state = np.minimum(covariance[fork:, fork - 1, None], nodes)
        explained = with_state @ np.linalg.solve(np.minimum.outer(nodes, nodes), with_state.T)
        later = shifts[fork:, fork:]
        of_differences = later.T @ np.linalg.solve(covariance[fork:, fork:] - explained, later)
        alone = np.diag(of_means[fork:, fork:] + of_differences)
        together = np.abs(of_means[fork:, fork:] - of_differences)  # at the worse of two signs
        costs = ((alone[:, None] + alone) / 2 + together) / tree.sensitivity
        in_one = max(in_one, costs[-1].max())
        differing = max(differing, costs.max())
    return in_one, differing


if __name__ == "__main__":
    for horizon in (16, 64, 256, 512):
        print(horizon, *(f"{cost:.3f}" for cost in worst_costs(horizon)))
