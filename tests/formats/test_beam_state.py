"""What a savepoint or Dataflow's `--update` needs to stay the same: names, coders and bytes."""

import json
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.direct.direct_userstate import DirectRuntimeState
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core import Privacy, Sketch
from fastgame_beam.transforms import PrivateCounts, Steps, Unit, journal, stage
from fastgame_beam.transforms.assembler import assemble
from fastgame_beam.transforms.cells import Cells
from fastgame_beam.transforms.clock import Clock, due_at
from fastgame_beam.transforms.plan import Run
from fastgame_beam.transforms.spreading import Spreader
from fastgame_beam.transforms.ticks import Order, Part
from fastgame_beam.transforms.unit_limit import LimitUnits

STEPS = Steps("1970-01-01", "1s", 8)
SAMPLES = sorted(Path(__file__).parent.glob("beam-state-*.json"))


def composite():
    options = {"steps": STEPS, "privacy": Privacy(50), "unit": Unit("user", 2)}
    return PrivateCounts("key", ["a"], sketch=Sketch(3, 8), **options)


def stateful_steps():
    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions(["--streaming"]))
    _ = pipeline | Stream() | "Counts" >> composite()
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


class Timers(dict):
    def set(self, at, dynamic_timer_tag):
        self[dynamic_timer_tag] = at.micros


class Stages:
    """Drives the stages by hand, so that their state can be saved and loaded between any two."""

    def __init__(self, saved=()):
        self.plan = plan = composite()._plan
        self.logic = {
            "clock": Clock(plan, Run(), False),
            "units": LimitUnits(plan, Run(), False, Spreader(plan, Run(), False)),
            "cells": Cells(plan, Run(), False),
        }
        self.states, self.assembling = {}, []
        for name, key, inbox, pieces, head, timers in saved:
            state = self.state(name, key)
            for bag, values in ((state.inbox, inbox), (state.journal, pieces)):
                for value in values:
                    bag.add(bytes.fromhex(value))
            if head:
                state.head.write(bytes.fromhex(head))
            state.timer.update(timers)

    def state(self, name, key):
        if (name, key) not in self.states:
            specs = ((stage.INBOX, list), (stage.JOURNAL, list), (stage.HEAD, list))
            cells = [DirectRuntimeState.for_spec(spec, None, empty) for spec, empty in specs]
            self.states[name, key] = stage.KeyState(key, *cells, Timers())
        return self.states[name, key]

    def send(self, name, message, at):
        self.logic[name].receive(message[1], at, self.state(name, message[0]))

    def fire(self, name, step):
        for (owner, _), state in list(self.states.items()):
            for tag, micros in sorted(state.timer.items(), key=lambda timer: timer[1]):
                if owner == name and micros <= due_at(STEPS, step).micros:
                    del state.timer[tag]
                    at = Timestamp(micros=micros)
                    for out in self.logic[name].wake(tag, at, state):
                        if name == "cells" or getattr(out, "tag", "") == "orders":
                            self.assembling.append(getattr(out, "value", out)[1])
                        elif hasattr(out, "tag"):
                            self.send("units", out.value, at)
                        else:
                            self.send("cells", out, at)

    def finish(self, order, step):
        """Releases the step that is under way, and the next."""
        found = []
        for each in (step, step + 1):
            for name in self.logic:
                self.fire(name, each)
            *own, part = self.assembling
            (released,) = assemble(
                self.plan, Order.unpack(own[0] if own else order), [Part.unpack(part)]
            )
            found += [[row.query, row.step, row.estimate] for row in released.rows()]
            self.assembling = []
        return found


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_labels_state_names_and_coders_are_unchanged(sample):
    assert stateful_steps() == json.loads(sample.read_text())["graph"]


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_state_saved_in_the_middle_of_a_step_goes_on_as_it_would_have(sample, monkeypatch):
    monkeypatch.setattr(journal, "_cache", journal._Cache())
    saved = json.loads(sample.read_text())
    assert Stages(saved["keys"]).finish(bytes.fromhex(saved["order"]), 3) == saved["answers"]


def test_there_is_a_sample():
    assert SAMPLES
