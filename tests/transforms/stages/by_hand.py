"""A small runner for the real stages of a stream, whose state can be saved between any two."""

from dataclasses import replace

from apache_beam.runners.direct.direct_userstate import DirectRuntimeState
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.events import Events
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.planning.choices import has_auto
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages import clock, key_state
from fastgame_beam.transforms.stages.assemble import Assemble
from fastgame_beam.transforms.stages.choose_allowances import ChooseAllowances, via_chooser
from fastgame_beam.transforms.stages.limit_units import LimitUnits, by_shard
from fastgame_beam.transforms.stages.measure_demand import MeasureDemand
from fastgame_beam.transforms.stages.read_cells import ReadCells
from fastgame_beam.transforms.stages.route_deltas import Spreader
from fastgame_beam.transforms.stages.screen_events import ScreenEvents, needs_screen, to_screen
from fastgame_beam.transforms.stages.sink import InOrder, Publish

TIMED = ("clock", "units", "cells")
WITH_OPTIONAL = ("clock", "screen", "demand", "choose", "units", "cells")


class Timers(dict):
    def set(self, at, dynamic_timer_tag):
        self[dynamic_timer_tag] = at.micros


def cells_of(state):
    return state.inbox, state.journal, state.head, state.timer


class Stages:
    """`assembled` gets each step as it is made, and `passed` what the sink lets through."""

    def __init__(self, composite, saved=()):
        self.plan = plan = composite._plan
        self.feeds = composite._feeds
        self.id = composite._blueprint(plan.edition).reading.id
        self.spreader = Spreader(plan, Run(), False)
        self.logic = {
            "clock": clock.Clock(plan, Run(), False),
            "units": LimitUnits(plan, Run(), False, self.spreader),
            "cells": ReadCells(plan, Run(), False),
        }
        if needs_screen(plan, bounded=False):
            self.logic["screen"] = ScreenEvents(plan, Run(), False)
        if has_auto(plan):
            self.logic["demand"] = MeasureDemand(plan, Run(), False)
            self.logic["choose"] = ChooseAllowances(plan, Run(), False)
        self.sink = plan.output and InOrder(plan, plan.output, plan.manifest())
        self.writer = plan.output and Publish(plan.output)
        self.states, self.assembled, self.passed = {}, [], []
        for name, key, inbox, pieces, head, timers in saved:
            state = self.state(name, key)
            for bag, values in ((state.inbox, inbox), (state.journal, pieces)):
                for value in values:
                    bag.add(bytes.fromhex(value))
            if head:
                state.head.write(bytes.fromhex(head))
            state.timer.update(timers)
        self.send("clock", (clock.KEY, clock.SEED.pack()))

    def save(self):
        return [
            [name, key]
            + [[value.hex() for value in bag.read()] for bag in (state.inbox, state.journal)]
            + [(state.head.read() or b"").hex(), dict(state.timer)]
            for (name, key), state in self.states.items()
        ]

    def state(self, name, key):
        if (name, key) not in self.states:
            specs = (ReadCells.INBOX, ReadCells.JOURNAL, ReadCells.HEAD)
            cells = [DirectRuntimeState.for_spec(spec, None, list) for spec in specs]
            self.states[name, key] = key_state.KeyState(key, *cells, Timers())
        return self.states[name, key]

    def send(self, name, message, at=None):
        state = self.state(name, message[0])
        for out in self.logic[name].process(message, at, *cells_of(state)) or ():
            self.route(name, out, at)

    def route(self, name, out, at):
        """Sends one output of a stage where the real graph would."""
        tag, message = getattr(out, "tag", None), getattr(out, "value", out)
        if name == "clock" and tag == clock.TO_UNITS and "screen" in self.logic:
            self.send("screen", message, at)
        elif name == "screen" and not self.plan.unit:
            for deltas in self.spreader.spread(Events.unpack(message[1])):
                self.send("cells", deltas, at)
        elif name == "screen" or (name == "clock" and tag == clock.TO_UNITS):
            self.to_units(message, at)
        elif name == "clock" and "choose" in self.logic:
            self.send("choose", via_chooser(message), at)
        elif name == "demand":
            self.send("choose", message, at)
        elif name == "cells" or tag == clock.TO_ASSEMBLE:
            self.assemble(message)
        else:
            self.send("units" if tag else "cells", message, at)

    def to_units(self, message, at=None):
        self.send("units", message, at)
        if "demand" in self.logic:
            self.send("demand", message, at)

    def add(self, seconds, **record):
        columns = {name: [value] for name, value in record.items()}
        batch = Batch.from_columns(columns, [int(seconds * 1e6)])
        batch.input = replace(batch.input, id=self.id)
        events = Extraction(self.plan, self.feeds, batch).events
        if "screen" in self.logic:
            for message in to_screen(events.pack(), self.plan):
                self.send("screen", message)
        elif self.plan.unit:
            for message in by_shard(events.pack()):
                self.to_units(message)
        else:
            for message in self.spreader.spread(events):
                self.send("cells", message)

    def assemble(self, message):
        state = self.state("assemble", message[0])
        self.assembled += Assemble(self.plan).process(message, state.inbox, state.head)

    def to_sink(self, released):
        state = self.state("sink", "steps")
        self.passed += self.sink.process(("steps", released.pack()), state.inbox, state.head)

    def publish(self, message):
        state = self.state("write", "steps")
        return list(self.writer.process(message, state.inbox, state.head))

    def fire(self, name, step):
        """Moves one stage's watermark past a step."""
        watermark = clock.due_at(self.plan.steps, step).micros
        for (owner, _), state in list(self.states.items()):
            while owner == name and min(state.timer.values(), default=2**63) <= watermark:
                tag = min(state.timer, key=state.timer.get)
                at = Timestamp(micros=state.timer.pop(tag))
                for out in self.logic[name].wake(state.key, tag, at, *cells_of(state)):
                    self.route(name, out, at)

    def release(self, step):
        for name in WITH_OPTIONAL:
            self.fire(name, step)
