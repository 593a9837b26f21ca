"""Only job files can change. A composite that is restored with other settings must say so."""

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.transforms import Output, PrivateCounts, PrivateReleases, Steps
from tests.support import run_pipeline
from tests.transforms.stages.by_hand import Stages
from tests.transforms.twins import at


def single(count=3, keys=("a",), **options):
    steps = Steps("1970-01-01", "1s", count)
    return PrivateCounts("key", keys, steps=steps, privacy=Privacy(1e12), **options)


def several(count=3, keys=("a",), where=None, more=(), **options):
    hits = {"kind": "counts", "key": "key", "keys": keys, "where": where}
    releases = dict.fromkeys(["hits", *more], hits)
    steps = Steps("1970-01-01", "1s", count)
    return PrivateReleases(releases, steps=steps, privacy=Privacy(1e12), **options)


CHANGES = pytest.mark.parametrize(
    ("make", "change"),
    [
        *((make, {"count": 4}) for make in (single, several)),
        *((make, {"keys": ["a", "b"]}) for make in (single, several)),
        (several, {"where": {"key": "b"}}),
        (several, {"more": ["new"]}),
    ],
)


@CHANGES
def test_the_state_refuses_a_change_and_goes_on_once_it_is_put_back(make, change):
    stages = Stages(make())
    stages.add(0.5, key="a")
    stages.release(1)
    with pytest.raises(FastGameError, match=r"Put them back. Only a job file can raise `count`"):
        Stages(make(**change), stages.save()).release(2)
    restored = Stages(make(), stages.save())
    restored.release(2)
    assert [(row.step, row.estimate) for row in restored.assembled[0].rows()] == [(2, 1)]


@pytest.mark.slow
@CHANGES
def test_an_output_refuses_a_change_at_launch(tmp_path, caplog, make, change):
    output, stream = Output(tmp_path), Stream().add_elements([at(0)])
    run_pipeline(lambda p: p | stream | make(output=output), streaming=True)
    assert "`count` cannot be raised" in caplog.text
    assert "To go on" not in caplog.text

    _ = beam.Pipeline("FnApiRunner") | Stream() | make(output=output)
    with pytest.raises(FastGameError, match="A composite cannot change once it has begun"):
        _ = beam.Pipeline("FnApiRunner") | Stream() | make(output=output, **change)
