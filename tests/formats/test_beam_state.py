"""What a savepoint or Dataflow's `--update` needs to stay the same: names, coders and bytes."""

import json
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream

from fastgame_beam.core import Privacy, Sketch
from fastgame_beam.transforms import Output, PrivateCounts, PrivateDistinctCounts, Steps, Unit
from fastgame_beam.transforms.inputs.kafka.lanes import Lane
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark
from fastgame_beam.transforms.stages import journal, noise_keys
from tests.transforms.stages.by_hand import Stages

STEPS = Steps("1970-01-01", "1s", 8)
SAMPLES = sorted(Path(__file__).parent.glob("beam-state-*.json"))


def composite(sample, output=None):
    """Version 2 adds allowances, distinct units, candidates, and the stages of a sink.

    Version 3 adds the stages that leave out repeats, measure demand and choose allowances.
    """
    options = {"steps": STEPS, "privacy": Privacy(50)}
    if sample.stem.endswith("1"):
        return PrivateCounts("key", ["a"], sketch=Sketch(3, 8), unit=Unit("user", 2), **options)
    if sample.stem.endswith("2"):
        unit = Unit("user", allowance=2, per="3s")
        made = PrivateDistinctCounts("key", "discover", unit=unit, output=output, **options)
    else:
        unit = Unit("user", allowance="auto", per="1s", protect="4s")
        options |= {"id": "id", "edition": 2}
        made = PrivateCounts("key", ["a", "b"], unit=unit, output=output, **options)
    made._plan = made._settled(bounded=False)
    return made


def stateful_steps(transform):
    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions(["--streaming"]))
    _ = pipeline | Stream() | "Counts" >> transform
    parts = pipeline.to_runner_api().components

    def coder(id):
        urn = parts.coders[id].spec.urn.split(":")[2]
        return [urn, *map(coder, parts.coders[id].component_coder_ids)]

    found = {}
    for step in parts.transforms.values():
        if step.spec.urn == "beam:transform:pardo:v1":
            payload = beam_runner_api_pb2.ParDoPayload.FromString(step.spec.payload)
            if payload.state_specs:
                (input,) = step.inputs.values()
                found[step.unique_name] = {
                    "input": coder(parts.pcollections[input].coder_id),
                    "timers": sorted(payload.timer_family_specs),
                    "state": {
                        name: [
                            spec.WhichOneof("spec"),
                            *coder(
                                spec.bag_spec.element_coder_id
                                or spec.read_modify_write_spec.coder_id
                            ),
                        ]
                        for name, spec in payload.state_specs.items()
                    },
                }
    return found


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_labels_state_names_and_coders_are_unchanged(sample, tmp_path):
    found = stateful_steps(composite(sample, Output(tmp_path)))
    assert found == json.loads(sample.read_text())["graph"]


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_state_saved_in_the_middle_of_a_step_goes_on_as_it_would_have(sample, monkeypatch):
    monkeypatch.setattr(journal, "_cache", journal._Cache())
    monkeypatch.setattr(noise_keys, "with_fresh_secret", lambda key: key)  # as the sample was made
    saved = json.loads(sample.read_text())
    stages = Stages(composite(sample), saved["keys"])
    if "order" in saved:
        stages.assemble(("3", bytes.fromhex(saved["order"])))
    for step in (3, 4):
        stages.release(step)
    rows = [row for released in stages.assembled for row in released.rows()]
    assert [[row.query, row.step, row.estimate] for row in rows] == saved["answers"]


def test_each_version_has_a_sample():
    assert [sample.stem for sample in SAMPLES] == [f"beam-state-{version}" for version in "123"]


def test_a_kafka_readers_place_opens():
    lane = Lane.unpack(bytes.fromhex((Path(__file__).parent / "kafka-lane-1.hex").read_text()))
    bookmark = Bookmark("orders", "an id", 5_000_000, {1: 40, 3: 7})
    assert lane == Lane("first", 1, 2, bookmark, {1: 3_000_000, 3: 4_000_000}, 2_000_000)
