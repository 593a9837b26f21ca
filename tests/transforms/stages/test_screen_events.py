"""`id` and `late: drop` in a stream, and the state in which ids are remembered."""

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from fastgame_beam.core import Privacy
from fastgame_beam.core.events import Events
from fastgame_beam.pipelines import YamlReleases
from fastgame_beam.transforms import PrivateCounts, Steps, Unit
from fastgame_beam.transforms.inputs.events.screening import SeenIds
from tests.support import run_pipeline


def counts(late="count", **options):
    steps = Steps("1970-01-01", "10s", 4, late=late)
    return PrivateCounts(steps=steps, privacy=Privacy(1e15), edition=2, **options)


def sent(*pairs):
    return [beam.window.TimestampedValue({"user": "ann", "n": n}, at) for at, n in pairs]


def streamed(transform):
    stream = Stream().add_elements(sent((5, 1), (6, 1), (35, 2))).advance_watermark_to(21)
    stream = stream.add_elements(sent((5, 1), (15, 3), (25, 4), (36, 2)))
    stream = stream.advance_watermark_to(31).advance_watermark_to_infinity()
    answers = run_pipeline(lambda pipeline: pipeline | stream | transform, streaming=True)
    return [round(answer.estimate) for answer in sorted(answers, key=lambda each: each.step)]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [None, Unit("user", max_events=5)], ids=["event", "unit"])
@pytest.mark.parametrize(
    ("late", "id", "expected"),
    [("drop", None, [2, 2, 3, 5]), ("count", "n", [1, 1, 3, 4]), ("drop", "n", [1, 1, 2, 3])],
)
def test_a_stream_leaves_out_late_and_repeated_events(unit, late, id, expected):
    assert streamed(counts(late, id=id, unit=unit)) == expected


def test_beam_yaml_takes_an_id():
    private = YamlReleases(
        releases={"visits": {"kind": "counts"}},
        steps={"start": "2024-01-01", "every": "1d", "count": 1, "late": "drop"},
        privacy={"rho": 1e15},
        id=["order", "line"],
    )
    rows = [beam.Row(order=1, line=line) for line in (1, 2, 1)]
    estimates = run_pipeline(
        lambda p: p | beam.Create(rows) | private | beam.Map(lambda row: round(row.estimate))
    )
    assert estimates == [2]


def events(*pairs):
    seconds, ids = np.array(pairs).T
    ones = np.ones_like(ids)
    words = np.column_stack([ids, ids])
    return Events(
        seconds * 10**6, ones, 0 * words, (ones,), (np.column_stack([0 * ids, ones]),), words
    )


def test_dumps_of_changes_rebuild_the_ids_that_are_still_remembered():
    plan = counts("drop", id="n")._plan
    seen = SeenIds(plan)
    seen.repeats(events((5, 10), (15, 20)))
    dumps = [seen.dump(True)]
    seen.advance(1)
    seen.repeats(events((25, 30)))
    dumps.append(seen.dump(False))
    seen.repeats(events((25, 40)))
    dumps.append(seen.dump(False))
    restored = SeenIds(plan)
    for dump in dumps:
        restored.load(dump)
    assert restored.released == 1
    again = Events.unpack(events((5, 10), (15, 20), (25, 30), (25, 40), (25, 50)).pack())
    assert restored.repeats(again).tolist() == [False, True, True, True, False]
