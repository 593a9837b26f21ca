"""Other tools on the same file, each as a process: `python -m benchmarks.speed.peers NAME FILE`."""

import sys
from typing import Any

KEYS = [f"key-{number}" for number in range(1000)]
MAX_EVENTS = 10


def fastavro_decode(path: str) -> None:
    """Prints its own time, which leaves out starting Python."""
    import time

    import fastavro

    start = time.perf_counter()
    with open(path, "rb") as file:
        for _ in fastavro.reader(file):
            pass
    print(time.perf_counter() - start)


def _on_beam(path: str, aggregate: Any) -> None:
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
        _ = aggregate(pipeline | beam.io.ReadFromAvro(path)) | beam.io.WriteToText(f"{path}.counts")


def plain_beam(path: str) -> None:
    import apache_beam as beam

    _on_beam(path, lambda rows: rows | beam.Map(lambda r: (r["key"], 1)) | beam.CombinePerKey(sum))


def pipeline_dp(path: str, *, by_user: bool = False) -> None:
    import pipeline_dp as dp

    def aggregate(rows: Any) -> Any:
        budget = dp.NaiveBudgetAccountant(total_epsilon=4.8866, total_delta=1e-6)
        parameters = dp.AggregateParams(
            metrics=[dp.Metrics.COUNT],
            noise_kind=dp.NoiseKind.GAUSSIAN,
            max_partitions_contributed=MAX_EVENTS if by_user else 1,
            max_contributions_per_partition=1,
            contribution_bounds_already_enforced=not by_user,
        )
        extractors = dp.DataExtractors(
            privacy_id_extractor=(lambda row: row["user"]) if by_user else None,
            partition_extractor=lambda row: row["key"],
            value_extractor=lambda _: 0,
        )
        counts = dp.DPEngine(budget, dp.BeamBackend()).aggregate(rows, parameters, extractors, KEYS)
        budget.compute_budgets()
        return counts

    _on_beam(path, aggregate)


def pipeline_dp_by_user(path: str) -> None:
    pipeline_dp(path, by_user=True)


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2])
