"""Writes output folders without a pipeline, for the tests of those who read them."""

import numpy as np

from fastgame_beam.core import Privacy, Sketch
from fastgame_beam.core.cells.block import Block
from fastgame_beam.core.cells.deltas import spread
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.counts import keyed_totals
from fastgame_beam.core.sketches.ranges import ranges
from fastgame_beam.core.sketches.snapshot import pack_snapshot
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms import Unit
from fastgame_beam.transforms.outputs.output_folder import MANIFEST, Output, as_json, files_of
from fastgame_beam.transforms.outputs.release_files import Answers, ReleasedStep
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease

EXACT = 1e12


def noisy_block(release, steps, updates, seed=0):
    block = Block(release, seed.to_bytes(32), 0, release.sketch.cells)
    for _, deltas in spread(release.sketch, np.asarray(steps), updates, block.size):
        block.store.add(deltas)
    return block


def write_output(
    path, sketch, queries, steps, updates, *, rho, count=4, every=1, window=0, seed=0, **more
):
    """One release, `r`, in daily steps from 2020-01-01. `ad_hoc` gives extra answers by step.

    With a `unit`, the updates are those that its limit of one event has kept.
    """
    privacy, calendar = Privacy(rho), Steps("2020-01-01", "1d", count)
    release = Release("r", sketch, privacy.budget(count), window)
    planned = PlannedRelease(release, tuple(queries.items()), sketch.cells)
    output = Output(path, more.get("format", "jsonl"), every)
    plan = Plan(
        calendar, privacy, (planned,), more.get("unit") and Unit(more["unit"], 1), output=output
    )
    files = {MANIFEST: as_json(plan.manifest())}
    block, estimator = noisy_block(release, steps, updates, seed), planned.estimator
    for step in range(1, more.get("until", count) + 1):
        summary = block.read(step, estimator.cells)[None]
        (estimates,), (stddevs,) = estimator.estimate(summary, release.variance([step]))
        answers = [Answers("r", [*queries], estimates, stddevs)]
        for name, value in more.get("ad_hoc", {}).get(step, {}).items():
            answers.append(Answers("r", [name], np.array([value]), np.ones(1)))
        released = ReleasedStep(step, calendar.end(step), answers, {})
        if every and (step % every == 0 or step == count):
            released.snapshots["r"] = pack_snapshot(
                step, block.snapshot(step), release.dropped_bits_at(step)
            )
        files |= dict(files_of(released, output))
    for name, data in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(data)
    return path


def write_counts(path, keys, events=(), *, rho=EXACT, sketch=None, **options):
    """`events` are pairs of a step and a key."""
    sketch = keyed_totals(Privacy(rho).budget(4), tuple(keys), sketch)
    updates, _ = sketch.updates(fingerprints([key for _, key in events])[0])
    steps = [step for step, _ in events]
    return write_output(path, sketch, {k: k for k in keys}, steps, updates, rho=rho, **options)


def write_points(
    path, dimensions, points, steps=1, *, rho=EXACT, basis="haar", width=None, queries=(), **options
):
    sketch = ranges(Privacy(rho).budget(4), dimensions, basis, Sketch(width=width))
    updates, _ = sketch.updates(list(np.reshape(points, (-1, len(dimensions))).T.astype(float)))
    checked = {name: sketch.query(rectangle) for name, rectangle in dict(queries).items()}
    steps = np.broadcast_to(steps, len(updates))
    return write_output(path, sketch, checked, steps, updates, rho=rho, **options)
