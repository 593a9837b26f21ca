"""Faults to plant in the real code. Each takes pytest's `monkeypatch`."""

import os
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from fastgame_beam.core.cells import cell_store
from fastgame_beam.core.cells.block import Block
from fastgame_beam.core.cells.deltas import Deltas
from fastgame_beam.core.noise import randomness
from fastgame_beam.core.noise.randomness import RandomWords, derive
from fastgame_beam.core.noise.sampler import Noise
from fastgame_beam.core.privacy.allowance_schedule import Allowance
from fastgame_beam.core.privacy.budget import Budget, Privacy
from fastgame_beam.core.privacy.unit_limit import UnitLimit
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.counts import SketchedKeys
from fastgame_beam.core.sketches.join import Join
from fastgame_beam.pipelines import launch
from fastgame_beam.pipelines.runs import resume
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.outputs.release_files import Answers
from fastgame_beam.transforms.stages import assemble
from fastgame_beam.transforms.stages.read_cells import ReadCells


def wrap(patch, owner, name, wrapper):
    """Replaces a function by `wrapper`, which gets the original as its first argument."""
    original = getattr(owner, name)
    patch.setattr(owner, name, lambda *args, **kwargs: wrapper(original, *args, **kwargs))


def noise_halved(patch):
    """Every stated parameter stays right, so only the drawn noise can show it."""
    wrap(patch, Noise, "read", lambda read, *args: read(*args) / 2)


def scale_one_percent_low(patch):
    wrap(patch, Budget, "scale", lambda scale, *args: 0.99 * scale(*args))


def rows_left_out(patch):
    patch.setattr(SketchedKeys, "squared_sensitivity", 1)


def both_sides_counted_once(patch):
    patch.setattr(Join, "squared_sensitivity", property(lambda join: join.rows))


def max_events_left_out(patch):
    wrap(patch, Budget, "scale", lambda scale, own, size: scale(replace(own, max_events=1), size))


def budget_not_split(patch):
    wrap(
        patch, Privacy, "budget", lambda budget, own, steps, _, *more: budget(own, steps, 1, *more)
    )


def values_not_clipped(patch):
    def to_grid(bounds, values):
        return (values / bounds.grid).astype(np.int64)

    patch.setattr(Bounds, "to_grid", to_grid)


def lower_bound_left_out(patch):
    patch.setattr(Bounds, "reach", property(lambda bounds: int(bounds.max / bounds.grid)))


def one_event_too_many(patch):
    wrap(patch, UnitLimit, "__init__", lambda init, own, most, *more: init(own, most + 1, *more))


def units_forgotten_when_saved(patch):
    def load(original, limit, data):
        original(limit, data)
        limit._tables.clear()

    wrap(patch, UnitLimit, "load", load)


def keys_apart_in_a_sketch(patch):
    patch.setattr(SketchedKeys, "keys_apart", True)


def periods_left_out(patch):
    patch.setattr(Budget, "weight", property(lambda budget: budget.allowance.events))


def periods_share_noise(patch):
    """Random words are addressed by a step's place in its period, of 2 steps."""

    def at(original, words, addresses):
        addresses = addresses.copy()
        addresses[1::2] &= ~np.uint64(2**56 - 2)
        return original(words, addresses)

    wrap(patch, RandomWords, "at", at)


def late_events_charged_when_dated(patch):
    wrap(patch, UnitLimit, "admit", lambda admit, own, before, first: admit(own, before, 1))


def allowance_carried_over(patch):
    patch.setattr(Allowance, "limit", lambda own, period, _=None: own.events**2 * (period + 1))


def any_sign_accepted(patch):
    def signs(original, batch):
        return np.nan_to_num(batch.numbers("sign")) if batch.input.sign else original(batch)

    wrap(patch, Batch, "signs", signs)


def nan_reaches_a_counter(patch):
    def require(original, extraction, candidates, good, reason, *feed):
        return original(extraction, candidates, good | ("finite" in reason), reason, *feed)

    wrap(patch, Extraction, "_require", require)


def rows_only_for_touched_cells(patch):
    """In a job with no noise to speak of, the untouched cells are those that read zero."""

    def touched(original, each, step, own):
        kept = own.numbers[0] != 0
        names = [name for name, keep in zip(own.queries, kept, strict=True) if keep]
        return original(each, step, Answers(own.release, names, *(n[kept] for n in own.numbers)))

    wrap(patch, assemble, "_counting", touched)


def join_refreshed_where_touched(patch):
    def refreshed(original, block, join, step):
        due = [cells for cells, _ in block.store._waiting.get(step, ())]
        buckets = np.unique(np.concatenate([np.empty(0, np.int64), *due]) // join.sides)
        touched = block._first + (buckets[:, None] * join.sides + np.arange(join.sides)).ravel()
        return original(block, join, step) if step == 1 else touched

    wrap(patch, Block, "_refreshed", refreshed)


def releases_share_noise(patch):
    patch.setattr(Release, "noise_key", lambda _, job_key: derive(job_key, "noise"))


def blocks_share_noise(patch):
    wrap(patch, Noise, "__init__", lambda init, *args: init(*args[:-1], 0))


def jobs_share_a_key(patch):
    for module in (resume, randomness):  # the job's key, and each run's secret
        patch.setattr(module, "new_noise_key", lambda: bytes(32))


def insecure_generator(patch):
    def at(_, addresses):
        return np.random.PCG64(addresses).random_raw(len(addresses))

    patch.setattr(RandomWords, "at", at)


def key_in_the_graph(patch):
    def state(cells):
        return cells.__dict__ | {"_key": storage.read(cells._run.key_file)}

    patch.setattr(ReadCells, "__getstate__", state)


def key_in_the_manifest(patch):
    patch.setattr(resume, "job_id", bytes.hex)


def key_in_the_log(patch):
    def logged(original, job, commit, noise_key):
        launch._LOG.debug("Using %s", noise_key)
        return original(job, commit, noise_key)

    wrap(patch, launch, "resume", logged)


def state_readable_by_all(patch):
    wrap(patch, storage, "create_once", lambda create, path, data, **_: create(path, data))


def noise_added_in_floats(patch):
    def add_noise(counters, cells, noise, scale, _):
        return (counters[cells] + noise * scale).astype(np.int64)

    patch.setattr(cell_store, "add_noise", add_noise)


def vectors_rounded_to_nearest(patch):
    def to_grid(bounds, values):
        return np.rint(values / np.linalg.norm(values) * bounds.reach).astype(np.int64)

    patch.setattr(Bounds, "vector_to_grid", to_grid)


def rerun_with_fresh_noise(patch):
    patch.setattr(resume, "read_manifest", lambda _: None)
    patch.setattr(resume, "latest_step", lambda _: 0)


def missing_output_ignored(patch):
    patch.setattr(resume, "_check_output", lambda *_: None)
    patch.setattr(resume, "_restate", lambda *_: None)


def changed_settings_ignored(patch):
    patch.setattr(resume, "check_settings", lambda *_: None)


def noise_forgotten_between_runs(patch):
    patch.setattr(Noise, "load", lambda *_: None)


def last_write_wins(patch):
    def overwrite(create, path, data, **options):
        if os.path.exists(path):
            Path(path).unlink()
        return create(path, data, **options)

    wrap(patch, storage, "create_once", overwrite)


def wall_clock_ignored(patch):
    never = SimpleNamespace(time_ns=lambda: 2 * time.time_ns())
    patch.setattr("fastgame_beam.core.steps.time", never)


def late_events_dropped(patch):
    def add(original, own, deltas):
        for step, cells, amounts in deltas.by_step():
            if step > own.step:
                original(own, Deltas(np.array([step]), np.array([len(cells)]), cells, amounts))

    wrap(patch, cell_store.CellStore, "add", add)


def error_bars_from_exact_counts(patch):
    sizes = []

    def read(original, own, step, cells):
        noisy = original(own, step, cells)
        sizes.append(np.abs(own._counters.values).sum())
        return noisy

    def assembled(original, *args):
        steps = original(*args)
        for answers in (answers for step in steps for answers in step.answers):
            answers.stddevs[:] += max(sizes) / 1000
        return steps

    wrap(patch, cell_store.CellStore, "read", read)
    wrap(patch, assemble, "assemble", assembled)
