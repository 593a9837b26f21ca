import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from fastgame_beam.core import Privacy
from fastgame_beam.transforms import PrivateCounts, Steps, Unit
from tests.support import stamped


def test_metrics_count_what_was_read_left_out_and_released():
    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([]))
    records = stamped(pipeline, [(1, {"key": "a"})] * 4 + [(1, {"key": None}), (1, "no mapping")])
    queries = stamped(pipeline, [(1, "a"), (1, "unlisted")], "Queries")
    _ = {"events": records, "queries": queries} | PrivateCounts(
        "key",
        ["a", "b"],
        steps=Steps("1970-01-01", "1d", 5),
        privacy=Privacy(1),
        unit=Unit("key", 3),
    )
    metrics, counts = pipeline.run().metrics().query(), {}
    for counter in metrics["counters"]:
        name = counter.key.metric.name
        counts[name] = counts.get(name, 0) + counter.result
    assert counts.pop("state_bytes_written") > 0
    assert counts == {
        "events": 6,
        "rejected_events": 2,
        "events_over_unit_limit": 1,
        "rejected_queries": 1,
        "cells_read": 2 * 5 + 1,
        "steps_released": 5,
    }
    (lag,) = metrics["distributions"]
    assert lag.result.max > 50 * 365 * 86_400_000
