"""PipelineDP with the whole year in hand, where each key of each step is a partition."""

import itertools

import numpy as np
import pandas as pd
import pipeline_dp as dp

from benchmarks.accuracy.measure import RHO
from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.privacy.curve import epsilon_for
from fastgame_beam.core.prose import counted

_DELTA = 1e-6
_PARTITIONS = (*range(1, 10), *range(10, 60, 2), *range(60, 301, 10))
_COUNTS, _SUMS = range(1, 25), range(1000, 30_001, 1000)


def at_its_best(
    data: pd.DataFrame, truth: pd.DataFrame, *, sums: bool, by_step: bool
) -> tuple[str, Floats, Floats]:
    """The two bounds with the least expected error, what they keep on average, and a real run.

    With `by_step`, what is protected is a plane in one step.
    """
    data = data.assign(
        unit=data.groupby(["tailnum", "step"] if by_step else "tailnum").ngroup(),
        partition=data.step * truth.shape[1] + truth.columns.get_indexer(data.key),
    )
    pairs = data.groupby(["unit", "partition"]).amount.sum().reset_index()
    reached = pairs.groupby("unit").unit.transform("size").to_numpy()
    places, amounts = pairs.partition.to_numpy(), pairs.amount.to_numpy()

    def expected(bounds: tuple[int, int]) -> tuple[float, Floats]:
        """It keeps a random sample of a unit's partitions, and clips the total in each."""
        chance, clipped = np.minimum(bounds[0] / reached, 1), np.minimum(amounts, bounds[1])
        kept = np.bincount(places, chance * clipped, truth.size).reshape(truth.shape)
        sampling = np.sum(chance * (1 - chance) * clipped**2) / truth.size
        noise = bounds[0] * bounds[1] ** 2 / (2 * RHO)
        return np.mean((kept - truth.to_numpy()) ** 2) + sampling + noise, kept

    options = itertools.product(_PARTITIONS, _SUMS if sums else _COUNTS)
    best = min(options, key=lambda bounds: expected(bounds)[0])
    answers = _run(data, truth.size, *best, sums=sums).reshape(1, *truth.shape)
    return f"{counted(best[0], 'partition')}, {best[1]:,} in each", expected(best)[1], answers


def _run(data: pd.DataFrame, size: int, partitions: int, most: int, *, sums: bool) -> Floats:
    budget = dp.NaiveBudgetAccountant(epsilon_for(RHO, _DELTA), _DELTA)
    bounds = {"max_contributions_per_partition": most}
    if sums:
        bounds = {"min_sum_per_partition": 0, "max_sum_per_partition": most}
        bounds["max_contributions_per_partition"] = 1  # required, and unused beside those two
    parameters = dp.AggregateParams(
        metrics=[dp.Metrics.SUM if sums else dp.Metrics.COUNT],
        noise_kind=dp.NoiseKind.GAUSSIAN,
        max_partitions_contributed=partitions,
        **bounds,
    )
    extractors = dp.DataExtractors(
        privacy_id_extractor=lambda row: row[0],
        partition_extractor=lambda row: row[1],
        value_extractor=lambda row: row[2],
    )
    rows = data[["unit", "partition", "amount"]].to_numpy().tolist()
    found = dp.DPEngine(budget, dp.LocalBackend()).aggregate(
        rows, parameters, extractors, list(range(size))
    )
    budget.compute_budgets()
    return np.array([metrics[0] for _, metrics in sorted(found)])
