"""The change in a join's size between two snapshots. It is not the join of the changes."""

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.join import Join
from fastgame_beam.core.median import median_variance, narrowed_by_rows
from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.analysis.spans import Span


def join_change(
    release: Release, join: Join, span: Span, before: Ints, after: Ints
) -> tuple[float, float]:
    """The median over rows of the change in their inner products, and its deviation.

    Let a and b be the sides' true vectors, 0 and 1 the two steps, and c a cell's noise covariance.
    With d = (-1, 1), one row's change has the variance of the sum over steps s and t of d_s d_t
    times

        collisions   (<a_s, a_t> <b_s, b_t> + <a_s, b_t> <b_s, a_t>) / width
        noise        c_st (<a_s, a_t> + <b_s, b_t>) + width c_st^2, and twice that in a self-join.

    Both shrink as the steps draw together, where adding two answers' variances would not.
    """
    shared = float(release.covariance(*span))
    noise = np.full((2, 2), shared)
    variances = release.covariance(span, span)
    np.fill_diagonal(noise, variances + np.minimum(variances, 1 / 12))  # rounding adds at most this

    estimator = join.estimator([None])
    summaries = np.stack([join.summarise(estimator.cells, cells) for cells in (before, after)])
    by_row = np.diff(estimator.moments(summaries, variances)[0], axis=0)

    # Inner products of every side and step with every other, less what their noise adds.
    by_side = np.stack([before, after]).reshape(2, -1, join.sides).transpose(2, 0, 1)
    vectors = by_side.reshape(2 * join.sides, -1).astype(float)
    products = vectors @ vectors.T / join.rows - join.width * np.kron(np.eye(join.sides), noise)
    values, axes = np.linalg.eigh(products)
    products = axes * np.maximum(values, 0) @ axes.T  # those of some real vectors
    left, right, across = products[:2, :2], products[-2:, -2:], products[:2, -2:]

    change = np.array([-1, 1])
    collisions = max(change @ (left * right + across * across.T) @ change, 0) / join.width
    from_noise = max(change @ (noise * (left + right) + join.width * noise**2) @ change, 0)
    from_noise *= 2 if join.sides == 1 else 1
    one_row = collisions + from_noise
    if join.rows > 2:
        one_row = max(narrowed_by_rows(np.array([one_row]), by_row)[0], from_noise)
    return float(np.median(by_row)), float(np.sqrt(median_variance(join.rows) * one_row))
