"""Where a timer can overtake deltas, they must still land in the period that paid for them."""

from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner

from fastgame_beam.core import Privacy, Sketch
from fastgame_beam.core.cells.deltas import DELTAS
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.transforms import PrivateCounts, Steps, Unit
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages import clock
from fastgame_beam.transforms.stages.graph import swept_blocks
from fastgame_beam.transforms.stages.requests import SWEPT_BLOCKS
from tests.transforms.stages.by_hand import Stages

COUNTS = PrivateCounts(
    "key",
    sketch=Sketch(1, 128),
    steps=Steps("1970-01-01", "1s", 4),
    privacy=Privacy(1e12),
    unit=Unit("user", allowance=5, per="2s"),
    cells_per_key=1,
)


def answers_at_steps_2_and_3(swept):
    stages, slow = Stages(COUNTS), []
    stages.logic["clock"] = clock.Clock(stages.plan, Run(), False, swept)
    sketch, send = stages.plan.releases[0].release.sketch, stages.send
    keys = [str(number) for number in range(60)]
    key = keys[sketch.touch(sketch.updates(fingerprints(keys)[0])[0])[0].argmax()]

    def overtaking(name, message, at=None):
        slow.append(message) if DELTAS.matches(message[1]) else send(name, message, at)

    stages.send = overtaking
    stages.add(0.5, key=key, user="u")
    for step in (2, 3):
        send("clock", (clock.KEY, AdHocQuery(step, 0, key, key).pack()))
    stages.release(1)
    stages.release(2)
    for message in slow:
        send("cells", message, clock.due_at(stages.plan.steps, 1))
    stages.release(3)
    return [round(step.answers[-1].numbers[0][0]) for step in stages.assembled[1:]]


def test_on_the_bundle_based_runner_every_block_waits():
    assert answers_at_steps_2_and_3(SWEPT_BLOCKS) == [0, 1]
    assert answers_at_steps_2_and_3(swept_blocks(COUNTS._plan, BundleBasedDirectRunner())) == [1, 1]
