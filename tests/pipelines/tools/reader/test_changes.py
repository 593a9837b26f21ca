"""`since`, where the release files reach a step that the snapshots do not."""

import pickle
import shutil
from datetime import UTC, datetime

import numpy as np
import pytest

from fastgame_beam.core import Dimension, FastGameError, Privacy, Sketch
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.sketches.join import join
from fastgame_beam.pipelines import Published
from tests.pipelines.tools.reader.outputs import EXACT, write_counts, write_output, write_points

# Step s has s events of each key.
RISING = [(step, key) for step in range(1, 10) for _ in range(step) for key in "ab"]


def day(number):
    return datetime(2020, 1, number, tzinfo=UTC)


def write_join(path, events, *, rho=EXACT, width=1024, seed=0, **options):
    sketch = join(Privacy(rho).budget(4), Sketch(width=width, seed=seed), 1)
    updates = sketch.updates(fingerprints([key for _, key in events])[0], 0)
    steps = [step for step, _ in events]
    return write_output(path, sketch, {"size": None}, steps, updates, rho=rho, seed=seed, **options)


@pytest.mark.parametrize("window", [0, 2, 4])
def test_listed_keys_answer_every_period_from_release_files(tmp_path, window):
    published = Published(write_counts(tmp_path, "ab", RISING, count=9, every=None, window=window))
    for step in range(1, 10):
        for since in range(step):
            (row,) = published.ask("r", "a", since=since, step=step)
            assert row.estimate == sum(range(since + 1, step + 1))
            assert (row.since_step, row.since_time) == (since, day(since + 1))


@pytest.mark.parametrize(
    ("write", "change"),
    [
        (lambda p, **o: write_counts(p, "a", RISING, sketch=Sketch(), **o), 45 - 15),
        (lambda p, **o: write_counts(p, "a", RISING, sketch=Sketch(), window=2, **o), 45 - 15),
        (lambda p, **o: write_counts(p, "a", RISING[::2], window=3, **o), 45 - 15),
        (lambda p, **o: write_join(p, RISING, **o), 2 * (45**2 - 15**2)),
    ],
)
def test_a_standing_query_does_not_fall_back_to_an_earlier_snapshot(tmp_path, write, change):
    (row,) = Published(write(tmp_path, count=9, every=3)).ask("r", since="2020-01-06")
    assert (row.estimate, row.since_step, row.step) == (change, 5, 9)


def test_a_windows_join_is_not_taken_for_a_change_in_size(tmp_path):
    published = Published(write_join(tmp_path, RISING, count=9, every=3, window=2))
    (row,) = published.ask("r", since="2020-01-06")
    assert (row.estimate, row.since_step) == (2 * (45**2 - 6**2), 3)
    with pytest.raises(FastGameError, match="Step 5 has no snapshot"):
        published.ask("r", since=5)
    (row,) = published.ask("r", "size")
    assert (row.estimate, row.since_step) == (2 * (8 + 9) ** 2, 7)
    with pytest.raises(FastGameError, match="Step 7 has no snapshot"):
        published.ask("r", since=7)


def test_snapshots_answer_where_release_files_were_deleted(tmp_path):
    write_counts(tmp_path, "a", RISING[::2], count=9, every=3)
    for step in range(1, 8):
        (tmp_path / f"releases/step-{step:06d}.jsonl").unlink()
    for since in (6, "2020-01-07"):
        (row,) = Published(tmp_path).ask("r", since=since)
        assert (row.estimate, row.since_step) == (7 + 8 + 9, 6)


def test_every_kind_of_answer_has_its_true_start_and_the_fields_it_had(tmp_path):
    write_points(tmp_path, {"x": Dimension(0, 8, 8)}, range(8), range(1, 9), count=9, every=3)
    published, since = Published(tmp_path), "2020-01-06"
    for rows, fields in (
        (published.ask("r", {"x": (0, 8)}, since=since), 8),
        (published.quantiles("r", "x", since=since), 8),
        (published.histogram("r", {"x": 2}, since=since), 9),
        (published.densest("r", 1, since=since), 9),
    ):
        for row in (rows[0], pickle.loads(pickle.dumps(rows[0])), rows[0]._replace(query="q")):
            assert (row.since_step, row.since_time, len(row)) == (3, day(4), fields)


def test_a_window_has_its_start(tmp_path):
    (row,) = Published(write_counts(tmp_path, "a", count=9, window=2)).ask("r")
    assert (row.since_step, row.since_time) == (7, day(8))


def errors_in_deviations(rows, truths):
    return np.array([(r.estimate - x) / r.stddev for r, x in zip(rows, truths, strict=True)])


@pytest.mark.parametrize(
    ("options", "since", "narrowest"),
    [
        ({"window": 3}, 4, 0.95),
        ({"sketch": Sketch(rows=1, width=2**15)}, 7, 0.8),
        ({"sketch": Sketch(rows=3, width=2**15)}, 7, 0.7),
        ({"sketch": Sketch(rows=4, width=2**15)}, 2, 0.8),
        ({"sketch": Sketch(rows=5, width=2**15)}, 7, 0.8),
        ({"sketch": Sketch(rows=5, width=2**15), "window": 2}, 2, 0.6),
    ],
)
def test_under_noise_the_error_bar_is_near_the_spread(tmp_path, options, since, narrowest):
    keys = [f"k{i}" for i in range(2000)]
    write_counts(tmp_path, keys, rho=0.01, count=8, every=None, **options)
    errors = errors_in_deviations(Published(tmp_path).ask("r", since=since), [0] * len(keys))
    assert narrowest < errors.std() < 1.05


@pytest.mark.parametrize("window", [0, 1])
def test_under_collisions_the_interval_still_covers(tmp_path, window):
    random = np.random.default_rng(0)
    keys = [f"k{i}" for i in range(1000)]
    events = [(step, key) for key in keys for step in [int(random.integers(1, 5))] * 30]
    write_counts(tmp_path, keys, events, rho=5, sketch=Sketch(width=64), every=None, window=window)
    steps = {key: step for step, key in events}
    rows = Published(tmp_path).ask("r", since=2)
    errors = errors_in_deviations(rows, [30 * (steps[key] > 2) for key in keys])
    assert 0.3 < errors.std() < 1.05


def test_the_interval_of_a_joins_change_covers_and_snapshots_narrow_it(tmp_path):
    events = [(1 + i % 4, f"k{i % 51}") for i in range(2040)]
    truth, errors = 51 * (40**2 - 20**2), []
    for seed in range(60):
        write_join(tmp_path, events, rho=0.5, width=256, seed=seed)
        (narrow,) = Published(tmp_path).ask("r", since=2)
        shutil.rmtree(tmp_path / "snapshots")
        (row,) = Published(tmp_path).ask("r", since=2)
        errors.append((row.estimate - truth, row.stddev, narrow.stddev))
    spread, stated, from_snapshots = np.sqrt(np.mean(np.square(errors), axis=0))
    assert max(spread, from_snapshots) < stated < 3 * spread
