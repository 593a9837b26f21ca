"""With `max_events: 5`, one unit of 10,000 events moves no exact total by more than 5."""

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from fastgame_beam.core import Privacy
from fastgame_beam.transforms import PrivateCounts, Steps, Unit
from tests.support import Project, run_pipeline, stamped

OTHERS = [{"step": 1 + i % 4, "key": "ab"[i % 2], "user": f"user {i % 9}"} for i in range(60)]
# Two events come in the first step, so the limit is reached only after state has been saved.
HEAVY = [{"step": 1 if i < 2 else 2 + i % 3, "key": "a", "user": "7"} for i in range(10_000)]
MOVED = [2, 5, 5, 5]


def respelled(events, spellings):
    return [
        event | {"user": spellings[i % len(spellings)]} if event["user"] == "7" else event
        for i, event in enumerate(events)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("streaming", [False, True], ids=["batch", "stream"])
def test_in_a_users_pipeline(streaming):
    def records(pipeline, events):
        if not streaming:
            return stamped(pipeline, [(10 * event["step"] - 5, event) for event in events[::-1]])
        stream = Stream()
        for step in range(1, 5):
            due = [event for event in events if event["step"] == step]
            stream.add_elements([beam.window.TimestampedValue(e, 10 * step - 5) for e in due])
            stream.advance_watermark_to(10 * step)
        return pipeline | stream.advance_watermark_to_infinity()

    def totals(events):
        options = {"steps": Steps("1970-01-01", "10s", 4), "privacy": Privacy(1e12)}
        counts = PrivateCounts("key", ["a", "b"], unit=Unit("user", 5), **options)
        answers = run_pipeline(lambda p: records(p, events) | counts, streaming=streaming)
        return np.array([answer.estimate for answer in sorted(answers)])

    heavy = respelled(HEAVY, [7, "7", 7.0, b"7", "7.0"])
    assert (totals(OTHERS + heavy) - totals(OTHERS)).tolist() == [*MOVED, 0, 0, 0, 0]


@pytest.mark.parametrize("runs", [[4], [1, 2, 4]], ids=["batch", "resumed"])
def test_across_the_files_and_inputs_of_a_job(runs, tmp_path):
    def totals(name, events):
        counts = {"kind": "counts", "key": "key", "keys": ["a", "b"]}
        project = Project(
            tmp_path / name,
            privacy={"rho": 1e12, "unit": {"field": "user", "max_events": 5}},
            releases={"one": counts, "two": counts | {"input": "in/two/*.avro"}},
        )
        for before, last in zip([0, *runs], runs, strict=False):
            due = [event for event in events if before < event["step"] <= last]
            project.add(f"{last}", due[0::2])
            project.add(f"two/{last}", respelled(due[1::2], ["7.0"]))
            project.run(last)
        series = [[project.series(key, release) for key in "ab"] for release in ("one", "two")]
        return np.array(series)

    moved = totals("with", OTHERS + HEAVY) - totals("without", OTHERS)
    assert np.abs(moved).sum(axis=(0, 1)).tolist() == MOVED
