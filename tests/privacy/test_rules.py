"""The nine rules of docs/privacy.md. Each check runs on the real code, then with a fault in it."""

import base64
import bz2
import json
import logging
import math
import shutil
import time
from unittest import mock

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.testing.test_stream import TestStream as Stream
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from scipy import stats

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.snapshot import unpack_snapshot
from fastgame_beam.core.sketches.vector import Vector
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.transforms import Output, PrivateCounts, Steps
from fastgame_beam.transforms.outputs.output_folder import publish
from tests.privacy import faults
from tests.support import KEY, START, Project, run_pipeline

NOISY = {"rho": 0.01}
SNAPSHOTS = {"path": "out", "snapshot_every": 8}
COUNTS = {"kind": "counts", "key": "key", "keys": ["a", "b"]}
SUMS = COUNTS | {"kind": "sums", "value": {"field": "x", "min": -1, "max": 1}}
SKETCH = COUNTS | {"sketch": {"rows": 3, "width": 16}}
JOIN = {"kind": "join", "left": {"key": "key"}, "right": {"key": "key"}, "sketch": {"width": 16}}
RANGES = {
    "kind": "ranges",
    "dimensions": {"x": {"min": 0, "max": 1, "bins": 64}},
    "queries": {"low": {"x": [0, 0.25]}},
    "sketch": {"width": 4},
}
EVERY_KIND = {"counts": COUNTS, "sums": SUMS, "sketch": SKETCH, "join": JOIN, "ranges": RANGES}
EVENT = {"step": 3, "key": "a", "user": "ann", "x": 0.125, "sign": 1}

CHECKS = {}


def broken_by(*planted):
    def register(check):
        CHECKS[check] = planted
        return check

    return register


def ran(folder, events, noise_key=KEY, until_step=None, **sections):
    project = Project(folder, **sections)
    project.add("first", events)
    project.run(until_step, noise_key)
    return project


def last_snapshots(project):
    """Each release as its manifest describes it, with its noisy cells at the last step."""
    files = project.published()
    for name, described in json.loads(files["manifest.json"])["releases"].items():
        yield name, described, unpack_snapshot(files[f"snapshots/{name}/step-000008.snap"])[1]


@broken_by(faults.rows_only_for_touched_cells)
def rule_1_only_the_numbers_depend_on_the_data(folder):
    shapes = []
    for name, events in {"empty": [], "some": [EVENT, EVENT | {"key": "unlisted"}]}.items():
        project = ran(folder / name, events, releases=EVERY_KIND, output=SNAPSHOTS)
        rows = [(row["release"], row["query"], row["step"], row["time"]) for row in project.rows()]
        shapes.append((sorted(project.published()), project.published()["manifest.json"], rows))
    assert shapes[0] == shapes[1]
    assert len(shapes[0][2]) == 8 * 8


@broken_by(faults.join_refreshed_where_touched)
def rule_2_a_join_moves_whether_or_not_an_event_came(folder):
    releases = {"eager": JOIN, "lagging": JOIN | {"refresh_every": 4}}
    for name, events in {"empty": [], "one": [EVENT]}.items():
        project = ran(folder / name, events, releases=releases, privacy=NOISY)
        for release in releases:
            assert np.count_nonzero(np.diff(project.series("size", release))) == 7


@broken_by(
    faults.rows_left_out,
    faults.both_sides_counted_once,
    faults.max_events_left_out,
    faults.budget_not_split,
)
def rule_3_the_noise_covers_all_that_a_unit_changes(folder):
    sections = {
        "releases": {"sketch": SKETCH | {"share": 3}, "join": JOIN, "ranges": RANGES},
        "privacy": {"rho": 0.5, "unit": {"field": "user", "max_events": 3}},
        "output": SNAPSHOTS,
    }
    without = last_snapshots(ran(folder / "without", [], **sections))
    with_unit = last_snapshots(ran(folder / "with", [EVENT] * 20, **sections))
    rho = 0
    for (_, described, before), (_, _, after) in zip(without, with_unit, strict=True):
        change = np.linalg.norm(after - before) / described["noise_scale"]
        rho += described["time_sensitivity"] * change**2 / 2
    assert 0.4999 < rho <= 0.5


@broken_by(faults.any_sign_accepted, faults.nan_reaches_a_counter)
def rule_3_a_bad_sign_or_number_changes_no_byte(folder):
    sections = {
        "input": {"path": "in/*.avro", "time": "time", "sign": "sign", "max_rejected": 1},
        "releases": {"sums": SUMS, "ranges": RANGES},
        "privacy": NOISY,
        "output": SNAPSHOTS,
    }
    bad = [EVENT | {"sign": sign} for sign in (0, 2, -100, 257, None)]
    # An odd number of them, since two NaNs cast to integers can cancel.
    bad += [EVENT | {"x": x} for x in (math.nan, math.inf, -math.inf)]
    clean = ran(folder / "clean", [EVENT], **sections)
    assert ran(folder / "bad", [EVENT, *bad], **sections).published() == clean.published()


@broken_by(faults.insecure_generator)
def rule_4_noise_is_aes_of_the_cell_and_the_step(folder):
    steps = {"start": START, "every": "1d", "count": 1}
    project = ran(folder, [], steps=steps, privacy={"rho": 1e-6})
    described = json.loads(project.published()["manifest.json"])["releases"]["hits"]
    key = Release.from_description("hits", described).noise_key(KEY)
    cipher = Cipher(algorithms.AES256(key), modes.ECB()).encryptor()
    for cell, row in enumerate(project.rows()):
        block = cipher.update(cell.to_bytes(8, "little") + (1).to_bytes(8, "little"))
        negative, tail = divmod(int.from_bytes(block[:8], "little"), 2**63)
        noise = (-1) ** negative * stats.norm.isf((tail + 0.5) / 2**64)
        assert row["estimate"] == round(noise * described["noise_scale"])


@broken_by(faults.releases_share_noise, faults.blocks_share_noise, faults.jobs_share_a_key)
def rule_4_no_two_cells_releases_or_jobs_share_noise(folder):
    releases = dict.fromkeys(("one", "twin"), COUNTS | {"cells_per_key": 1})
    series = set()
    for name in ("job", "another"):
        project = ran(folder / name, [], None, releases=releases, privacy=NOISY)
        series |= {tuple(project.series(key, release)) for key in "ab" for release in releases}
    assert len(series) == 8


@broken_by(
    faults.key_in_the_graph,
    faults.key_in_the_manifest,
    faults.key_in_the_log,
    faults.state_readable_by_all,
)
def rule_4_the_key_stays_in_the_state_folder(folder):
    seen, run, logger = [], beam.Pipeline.run, logging.getLogger("fastgame_beam")

    def spy(pipeline, *args, **kwargs):
        graph = pipeline.to_runner_api()
        seen.append(graph.SerializeToString())
        for transform in graph.components.transforms.values():
            if transform.spec.urn == "beam:transform:pardo:v1":
                pardo = beam_runner_api_pb2.ParDoPayload.FromString(transform.spec.payload)
                seen.append(bz2.decompress(base64.b64decode(pardo.do_fn.payload)))
        return run(pipeline, *args, **kwargs)

    handler, level = logging.Handler(), logger.level
    handler.emit = lambda record: seen.append(record.getMessage().encode())
    logger.setLevel(logging.DEBUG)
    try:
        with (
            mock.patch.object(beam.Pipeline, "run", spy),
            mock.patch.object(logger, "handlers", [handler]),
        ):
            project = ran(folder, [EVENT, EVENT | {"key": None}], privacy=NOISY, output=SNAPSHOTS)
    finally:
        logger.setLevel(level)
    everything = b"".join([*seen, *project.published().values()])
    for spelling in (KEY, KEY.hex().encode(), repr(KEY).encode(), base64.b64encode(KEY)):
        assert spelling not in everything
    assert not any(path.stat().st_mode & 0o77 for path in project.state.rglob("*"))


@broken_by(faults.noise_added_in_floats)
def rule_5_the_noise_is_a_whole_number_whatever_the_count(folder):
    noise = ran(folder / "empty", [], privacy=NOISY).series("a")
    noisy = ran(folder / "full", [EVENT | {"step": 1}] * 1000, privacy=NOISY).series("a")
    assert min(noise) < 0 and all(value.is_integer() for value in noise)
    assert noisy == [1000 + value for value in noise]


@broken_by(faults.vectors_rounded_to_nearest)
def rule_5_rounding_never_lengthens_a_vector(_):
    sketch = Vector(50, 0.3)
    for vector in np.random.default_rng(1).normal(size=(200, 50)):
        amounts = sketch.updates(vector)[:, 1].tolist()
        assert sum(amount**2 for amount in amounts) <= sketch.squared_sensitivity


@broken_by(faults.noise_forgotten_between_runs)
def rule_6_a_resumed_or_repeated_run_changes_no_byte(folder):
    whole = ran(folder / "whole", [EVENT], privacy=NOISY).published()
    project = ran(folder / "resumed", [EVENT], until_step=3, privacy=NOISY)
    project.run()
    project.add("more", [EVENT | {"step": 4}])
    project.run(noise_key=None)
    assert project.published() == whole


def refuses_to_go_on(folder, damage, reason):
    project = ran(folder, [EVENT], until_step=3, privacy=NOISY)
    damage(project)
    before = project.published()
    with pytest.raises(FastGameError, match=reason):
        project.run(noise_key=None)
    assert project.published() == before


@broken_by(faults.rerun_with_fresh_noise)
def rule_6_an_output_without_its_state_is_refused(folder):
    refuses_to_go_on(folder, lambda project: shutil.rmtree(project.state), "budget twice")


@broken_by(faults.missing_output_ignored)
def rule_6_a_state_without_its_output_is_refused(folder):
    refuses_to_go_on(folder, lambda project: shutil.rmtree(project.out), "output is missing")


@broken_by(faults.changed_settings_ignored)
def rule_6_a_changed_budget_is_refused(folder):
    refuses_to_go_on(folder, lambda project: project.change(privacy={"rho": 1}), "privacy.rho")


@broken_by(faults.last_write_wins)
def rule_6_the_first_write_wins(folder):
    for _ in range(2):
        publish(Output(folder), "releases/step-000001.jsonl", b"first")
    with pytest.raises(FastGameError, match="other contents"):
        publish(Output(folder), "releases/step-000001.jsonl", b"replayed")
    assert (folder / "releases/step-000001.jsonl").read_bytes() == b"first"


def streamed_counts(stream, steps):
    counts = PrivateCounts("key", ["a"], steps=steps, privacy=Privacy(1e12))
    stream = stream.advance_watermark_to_infinity()
    answers = run_pipeline(lambda pipeline: pipeline | stream | counts, streaming=True)
    return [answer.estimate for answer in sorted(answers)]


def two_and_a_half_days_ago():
    return as_datetime((int(time.time()) - 60 * 3600) * 10**6)


@broken_by(faults.wall_clock_ignored)
def rule_7_a_drain_releases_no_future_step(_):
    stream = Stream().add_elements([beam.window.TimestampedValue(EVENT, time.time() - 59 * 3600)])
    assert streamed_counts(stream, Steps(two_and_a_half_days_ago(), "1d", 8)) == [1, 1]


@broken_by(faults.wall_clock_ignored)
def rule_7_until_releases_no_future_step(folder):
    steps = {"start": two_and_a_half_days_ago().isoformat(), "every": "1d", "count": 8}
    assert ran(folder, [], until_step=8, steps=steps).series("a") == [0, 0]


@broken_by(faults.late_events_dropped)
def rule_8_a_late_file_counts_from_the_first_unreleased_step(folder):
    project = ran(folder, [EVENT], until_step=4)
    project.add("late", [EVENT | {"step": 1}])
    project.run()
    assert project.series("a") == [0, 0, 1, 1, 2, 2, 2, 2]


@broken_by(faults.late_events_dropped)
def rule_8_a_late_message_counts_from_the_first_unreleased_step(_):
    early = [beam.window.TimestampedValue(EVENT, 5)]
    stream = Stream().add_elements(early).advance_watermark_to(25).add_elements(early)
    assert streamed_counts(stream, Steps("1970-01-01", "10s", 4)) == [1, 1, 2, 2]


@broken_by(faults.error_bars_from_exact_counts)
def rule_9_answers_follow_from_the_public_files(folder):
    project = ran(folder, [EVENT] * 50, releases=EVERY_KIND, privacy=NOISY, output=SNAPSHOTS)
    for name, described, noisy in last_snapshots(project):
        release = Release.from_description(name, described)
        estimator = release.sketch.estimator(list(described["queries"].values()))
        summary = release.sketch.summarise(estimator.cells, noisy[estimator.cells])
        (estimates,), (stddevs,) = estimator.estimate(summary[None], release.variance([8]))
        rows = [row for row in project.rows() if (row["release"], row["step"]) == (name, 8)]
        assert [row["estimate"] for row in rows] == pytest.approx(estimates, rel=1e-12)
        assert [row["stddev"] for row in rows] == pytest.approx(stddevs, rel=1e-12)


def name_of(function):
    return function.__name__


@pytest.mark.parametrize("check", CHECKS, ids=name_of)
def test_holds(check, tmp_path):
    check(tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize(
    ("check", "fault"),
    [(check, fault) for check, planted in CHECKS.items() for fault in planted],
    ids=name_of,
)
def test_catches(check, fault, tmp_path, monkeypatch):
    fault(monkeypatch)
    with pytest.raises((AssertionError, pytest.fail.Exception)):
        check(tmp_path)
