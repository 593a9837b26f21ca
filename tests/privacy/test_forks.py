"""Two histories of one job share no new noise, and each of them has the law that is stated."""

import itertools
import json
import shutil

import numpy as np
import pytest

from fastgame_beam.core import Counts, FastGameError, Privacy, Sketch
from fastgame_beam.core.cells.block import Block
from fastgame_beam.core.cells.candidates import Candidates
from fastgame_beam.core.noise import randomness
from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.release import Release
from fastgame_beam.core.version import VERSION
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.runs import ledger, run_files
from fastgame_beam.pipelines.runs.resume import load_checkpoint, resume
from fastgame_beam.pipelines.runs.state_folder import RUN_KEY, StateFolder
from fastgame_beam.transforms import PrivateCounts, Steps
from fastgame_beam.transforms.stages import journal
from tests.core.noise.test_noise import dense_covariance
from tests.support import ROOT, Project
from tests.transforms.stages.by_hand import Stages

NOISY = {"rho": 1e-6}
KEYS = [f"k{n}" for n in range(2000)]
SAMPLES = sorted((ROOT / "tests/formats").glob("folders-*.zip"))


@pytest.fixture(autouse=True)
def seeded_secrets(monkeypatch):
    generator = np.random.default_rng(0)
    monkeypatch.setattr(randomness, "new_noise_key", lambda: generator.bytes(32))
    monkeypatch.setattr(journal, "new_noise_key", lambda: generator.bytes(32))


def counts(keys, **more):
    return {"hits": {"kind": "counts", "key": "key", "keys": keys, **more}}


def copy_of(project, folder):
    shutil.copytree(project.folder, folder)
    return Project(folder, **project.settings)


def table(project):
    """The estimates, a row a step."""
    rows = project.rows()
    return np.array([row["estimate"] for row in rows]).reshape(rows[-1]["step"], -1)


def assert_has_covariance(samples, wanted):
    whitened = np.linalg.solve(np.linalg.cholesky(wanted), samples)
    found = whitened @ whitened.T / samples.shape[1]
    assert np.abs(found - np.eye(len(found))).max() < 5 / samples.shape[1] ** 0.5


@pytest.mark.slow
def test_a_step_that_is_withdrawn_and_made_again_from_a_backup_has_other_noise(tmp_path):
    project = Project(tmp_path / "job", privacy=NOISY, releases=counts(KEYS))
    project.add("first", [{"step": 1, "key": "k0"}])
    project.run(2, None)
    backup = copy_of(project, tmp_path / "backup")
    project.add("second", [{"step": 3, "key": "k0"}] * 2)
    project.run(3, None)
    backup.add("second", [{"step": 3, "key": "k0"}])
    backup.run(3, None)

    # Step 3 has two new nodes. The sum of its two old ones has variance 2/3 given the state.
    scale = Published(project.out).manifest["releases"]["hits"]["noise_scale"]
    difference = table(project)[2] - table(backup)[2]
    assert np.var(difference / scale) == pytest.approx(2 * (2 + 2 / 3), rel=0.1)
    assert difference[0] != 1


def test_a_key_that_is_added_to_a_copy_does_not_get_the_noise_of_another(tmp_path):
    project = Project(tmp_path / "job", privacy=NOISY, releases=counts(["a"]))
    project.add("first", [{"step": 1, "key": "a"}, *[{"step": 3, "key": "tried"}] * 7])
    project.run(2, None)
    copy = copy_of(project, tmp_path / "copy")
    for own, key in ((project, "empty"), (copy, "tried")):
        own.change(releases=counts(["a", key]))
        own.run(5, None)
    differences = np.subtract(copy.series("tried"), project.series("empty"))
    assert len(differences) == 3 and 7 not in differences


def test_a_copy_is_warned_of_its_cost_and_a_move_is_not(tmp_path, caplog):
    project = Project(tmp_path / "job")
    project.add("first", [{"step": 1, "key": "a"}])
    project.run(1)
    copy, moved = (copy_of(project, tmp_path / name) for name in ("copy", "moved"))
    copy.run(2)
    assert f"is a copy of {project.state}" in caplog.text
    caplog.clear()
    shutil.rmtree(project.folder)
    moved.run(2)
    assert "is a copy" not in caplog.text


@pytest.mark.parametrize("same_place", [False, True])
def test_a_copy_made_before_the_first_step_needs_a_claim_of_its_own(tmp_path, same_place):
    privacy = {"rho": 0.6, "ledger": {"path": "../ledger", "rho": 1}}
    project = Project(tmp_path / "job", privacy=privacy)
    project.add("first", [{"step": 1, "key": "a"}])
    waiting = resume(*load_checkpoint(read_job(project.file)))[1]  # as `--follow` has, at launch
    copy = copy_of(project, tmp_path / "copy")
    project.run(2, (project.state / f"noise-{waiting.manifest['job_id']}.key").read_bytes())
    if same_place:
        shutil.rmtree(project.folder)
        copy = copy_of(copy, project.folder)
    with pytest.raises(FastGameError, match=r"needs rho = 0\.6"):
        copy.run(2, None)
    assert len(ledger.read_claims(str(tmp_path / "ledger"))) == 1


def test_a_copy_made_between_a_claim_and_its_commit_does_not_take_it_over(tmp_path, monkeypatch):
    privacy = {"rho": 0.6, "ledger": {"path": "../ledger", "rho": 1}}
    project = Project(tmp_path / "job", privacy=privacy)
    project.add("first", [{"step": 1, "key": "a"}])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(StateFolder, "commit", lambda *_: 1 / 0)
        project.run(2, None)
    with pytest.raises(FastGameError, match=r"needs rho = 0\.6"):
        copy_of(project, tmp_path / "copy").run(2, None)


def test_a_commit_has_the_version_and_nothing_from_which_its_noise_could_be_drawn(tmp_path):
    project = Project(tmp_path, privacy=NOISY)
    project.add("first", [{"step": 1, "key": "a"}])
    for step, key in ((1, None), (2, "the job's")):
        project.run(step, key and next(project.state.glob("*.key")).read_bytes())
        stored = json.loads(next(project.state.glob("commit-*.json")).read_text())
        assert (stored["format_version"], stored["commit"]["library_version"]) == (3, VERSION)
        assert not StateFolder(str(project.state)).latest().repeatable
        assert not [*project.state.rglob(RUN_KEY)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mechanism", "unit", "window"),
    [
        ("fastgame", None, None),
        ("blt", None, "3d"),
        ("fastgame", {"field": "user", "allowance": 1, "per": "3d"}, "2d"),
    ],
)
def test_runs_with_keys_of_their_own_give_one_history_its_law(tmp_path, mechanism, unit, window):
    privacy = NOISY | {"mechanism": mechanism} | ({"unit": unit} if unit else {})
    releases = counts(KEYS, **({"window": window} if window else {}))
    project = Project(tmp_path, privacy=privacy, releases=releases)
    project.add("first", [{"step": 1, "key": "k0", "user": "u"}])
    project.run(3)  # from the job's key alone, as in a folder of format 1 or 2
    for step in (4, 7, 8):
        project.run(step, None)
    release = Release.from_description("hits", Published(project.out).manifest["releases"]["hits"])
    totals = dense_covariance(release.budget.mechanism)[:8, :8] * release.scale**2
    answers = np.eye(8) - (np.eye(8, k=-release.window) if window else 0)
    assert_has_covariance(table(project), answers @ totals @ answers.T)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_old_cells_give_their_last_values_again_under_any_key(sample, tmp_path):
    shutil.unpack_archive(sample, tmp_path)
    job, commit = load_checkpoint(read_job(tmp_path / "job.yaml"))
    compared = 0
    for name, dump in run_files.pieces_of(commit.packs, f"{job.state}/{commit.run}", "cells"):
        release, index = map(int, name.split("/")[-2:])
        planned = job.plan.releases[release]
        if planned.release.sketch.discovers:
            continue
        values = []
        for key in (bytes(32), bytes(range(32))):
            block = Block(planned.release, key, index, planned.block_size)
            block.load(dump)
            cells, last_read, *_ = block.store._noise.dump(whole=True)
            values.append(block.store.read(commit.released, cells[last_read == commit.released]))
        assert np.array_equal(*values)
        compared += len(values[0])
    assert compared


@pytest.mark.slow
@pytest.mark.parametrize("sample", SAMPLES[::3], ids=lambda sample: sample.stem)
def test_two_copies_of_an_old_folder_go_on_with_other_noise(sample, tmp_path):
    found = []
    for copy in (tmp_path / "one", tmp_path / "other"):
        shutil.unpack_archive(sample, copy)
        job = read_job(copy / "job.yaml")
        run_job(job, until=job.plan.steps.end(6))
        found.append([row.estimate for row in Published(copy / "out").rows() if row.step > 4])
    assert found[0] != found[1]


def stream(keys, saved=(), **options):
    steps = Steps("1970-01-01", "1s", 8)
    composite = PrivateCounts("key", keys, steps=steps, privacy=Privacy(1e-6), **options)
    composite._plan = composite._settled(bounded=False)
    return Stages(composite, saved)


def answers_of(stages, *steps):
    for step in steps:
        stages.release(step)
    return [[row.estimate for row in released.rows()] for released in stages.assembled]


@pytest.mark.parametrize("options", [{}, {"sketch": Sketch(1, 64)}, {"window": "2s"}])
def test_two_restores_of_a_stream_share_no_new_noise(options):
    first = stream(KEYS[:20], **options)
    first.release(3)
    # The first restore finds its blocks in the worker's cache, and the others replay the journal.
    one, two, three = (answers_of(stream(KEYS[:20], first.save(), **options), 4) for _ in "123")
    for left, right in itertools.combinations((one, two, three), 2):
        assert np.mean(np.equal(left, right)) < 0.2


def test_a_stream_that_is_restored_at_every_step_keeps_its_law(monkeypatch):
    monkeypatch.setattr(journal._Cache, "put", lambda *_: None)
    saved, rows = (), []
    for step in range(1, 9):
        stages = stream(KEYS, saved)
        rows += answers_of(stages, step)
        saved = stages.save()
    release = stages.plan.releases[0].release
    assert_has_covariance(np.array(rows), dense_covariance(FastGaMe(8)) * release.scale**2)


def test_discovered_keys_keep_their_law_when_the_key_changes_and_fork_apart(monkeypatch):
    monkeypatch.setattr(Release, "threshold", lambda *_: -np.inf)
    local = Counts("discover", privacy=Privacy(1e-6), horizon=8)
    local.add(1, KEYS)
    release, sketch = local._local._release, local._sketch
    dump = local._local._block.dump(whole=True)

    def read(step):
        block = Candidates(release, sketch, randomness.new_noise_key())
        block.load(dump)
        return block.read(range(step, step + 1))[1][0], block.dump(whole=True)

    rows = []
    for step in range(1, 9):
        assert np.mean(read(step)[0] == read(step)[0]) < 0.01
        row, dump = read(step)
        rows.append(row)
    assert_has_covariance(np.array(rows), dense_covariance(FastGaMe(8)) * release.scale**2)


def cost_of_two_forks(mechanism, fork):
    """In units of rho, by the event's step and sign in each fork; and if both forks have it alike.

    Noise is linear in its draws, so the real sampler gives the forks' joint covariance exactly.
    """
    horizon, draws = mechanism.horizon, 2 * mechanism.lanes
    one, zero = int(0.31731050786291415 * 2**63), 2**63 - 1  # the words of these normal values
    steps = [*range(1, horizon + 1), *range(fork + 1, horizon + 1)]
    cells = draws * len(steps)
    state, rows = np.zeros((mechanism.words, cells), np.int64), np.empty((len(steps), cells))
    for index, step in enumerate(steps):
        if index == fork:
            at_the_fork = state.copy()
        if index == horizon:
            state = at_the_fork
        words = np.full((cells, draws), zero, np.uint64)
        words[index * draws + np.arange(draws), np.arange(draws)] = one
        mechanism.advance(state, np.arange(cells), step, words.ravel(), rows[index])
    precision = np.linalg.inv(rows @ rows.T) / mechanism.sensitivity

    shifts = np.array(steps)[:, None] > np.arange(horizon)
    in_first = np.arange(len(steps))[:, None] < horizon
    first, second = (shifts * in_first)[:, fork:], (shifts * ~in_first)[:, fork:]
    alone = np.diag(first.T @ precision @ first)
    differing = alone[:, None] + alone + 2 * np.abs(first.T @ precision @ second)
    return differing.max(), np.diag(shifts.T @ precision @ shifts).max()


@pytest.mark.parametrize(
    ("mechanism", "stated"),
    [(FastGaMe(16), 2.46), (FastGaMe(64), 2.66), (BufferedToeplitz.fitted(32), 2)],
    ids=["tree of 16", "tree of 64", "blt"],
)
def test_two_forks_cost_what_the_manual_says(mechanism, stated):
    costs = [cost_of_two_forks(mechanism, fork) for fork in range(1, mechanism.horizon)]
    differing, alike = np.max(costs, axis=0)
    assert stated - 0.05 < differing <= stated
    assert 1.9 < alike <= 2
