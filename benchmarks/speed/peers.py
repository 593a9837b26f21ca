"""Other tools on the same file, each as a process: `python -m benchmarks.speed.peers NAME FILE`."""

import os
import sys
from typing import Any

KEYS = [f"key-{number}" for number in range(1000)]
MAX_EVENTS = 10


def fastavro_decode(path: str) -> None:
    """Prints its own time, which leaves out starting Python."""
    import time

    import fastavro

    start = time.perf_counter()
    for name in [entry.path for entry in os.scandir(path)] if os.path.isdir(path) else [path]:
        with open(name, "rb") as file:
            for _ in fastavro.reader(file):
                pass
    print(time.perf_counter() - start)


def _opendp(path: str, *, by_day: bool) -> None:
    import opendp.prelude as dp
    import polars as pl

    dp.enable_features("contrib")
    keys, columns = pl.LazyFrame({"key": KEYS}), [pl.col("key")]
    if by_day:
        keys = keys.join(pl.LazyFrame({"day": range(1, 366)}), how="cross")
        columns.append(pl.col("time").dt.ordinal_day().cast(pl.Int64).alias("day"))
    context = dp.Context.compositor(
        data=pl.scan_parquet(path).select(columns),
        privacy_unit=dp.unit_of(contributions=1),
        privacy_loss=dp.loss_of(rho=0.5),
        split_evenly_over=1,
    )
    query = context.query().group_by(*keys.collect_schema()).agg(dp.len()).with_keys(keys)
    query.release().collect().write_ndjson(f"{path}.counts")


def opendp_by_day(path: str) -> None:
    _opendp(path, by_day=True)


def opendp_once(path: str) -> None:
    _opendp(path, by_day=False)


def _on_dicts(count: str, aggregate: Any) -> None:
    """Records of five fields, stamped over the year 2020."""
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    def records(count: int) -> Any:
        for n in range(count):
            time = 1_577_836_800 + n * 7919 % (365 * 86_400)
            record = {"time": time, "key": KEYS[n % 997], "user": n, "amount": 1.5, "country": "DK"}
            yield beam.window.TimestampedValue(record, time)

    with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
        aggregate(pipeline | beam.Create([int(count)]) | beam.FlatMap(records))


def combine(count: str) -> None:
    import apache_beam as beam

    _on_dicts(
        count, lambda rows: rows | beam.Map(lambda r: (r["key"], 1)) | beam.CombinePerKey(sum)
    )


def stamps(count: str) -> None:
    """The least that a composite must do."""
    import apache_beam as beam

    from fastgame_beam.core.keys import fingerprints

    class Drop(beam.DoFn):
        def process(self, _: Any, placed: Any = beam.DoFn.WindowedValueParam) -> None:
            pass

    fingerprints(KEYS)
    _on_dicts(count, lambda rows: rows | beam.ParDo(Drop()))


def composite(count: str) -> None:
    """One release, as `combine` gives."""
    from fastgame_beam.core import Privacy
    from fastgame_beam.transforms import PrivateCounts, Steps

    steps = Steps("2020-01-01", "365d", 1)
    counts = PrivateCounts("key", keys=KEYS, steps=steps, privacy=Privacy(0.5))
    _on_dicts(count, lambda rows: rows | counts)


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
