"""`keys: discover`. Each check of privacy is also seen to fail under a planted fault."""

import json
import math

import numpy as np
import pytest
from scipy import stats

from fastgame_beam import core
from fastgame_beam.core import Privacy, release
from fastgame_beam.core.cells.candidates import Candidates
from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.privacy.threshold import Selection, deviations_for
from fastgame_beam.core.sketches.discovered import Discovered
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms import PrivateCounts, PrivateMeans, PrivateSums
from fastgame_beam.transforms.stages import assemble
from tests.privacy.faults import wrap
from tests.support import KEY, Project, run_pipeline, stamped
from tests.transforms.twins import STEPS, as_stream, random_events

FOUND = {"kind": "counts", "key": "key", "keys": "discover"}
VALUE = {"value": {"field": "x", "min": 0, "max": 10}}
ALLOWANCE = {"field": "user", "allowance": 2, "per": "2d"}


def crowd(key, people, step=1, **more):
    return [{"step": step, "key": key, "user": f"{key}{n}", "x": 4} | more for n in range(people)]


def ran(folder, events, *until, rho=0.5, unit=ALLOWANCE, releases=None):
    project = Project(
        folder,
        privacy={"rho": rho} | ({"unit": unit} if unit else {}),
        releases=releases or {"found": FOUND},
        output={"path": "out", "snapshot_every": 4},
    )
    project.add("events", events)
    for step in (*until, None):
        project.run(step)
    return project


@pytest.mark.slow
def test_every_kind_publishes_a_key_from_when_enough_people_share_it(tmp_path):
    releases = {
        "counts": FOUND,
        "recent": FOUND | {"window": "2d"},
        "pairs": FOUND | {"key": ["key", "x"]},
        "sums": FOUND | VALUE | {"kind": "sums"},
        "means": FOUND | VALUE | {"kind": "means"},
        "distinct": FOUND | {"kind": "distinct"},
    }
    events = [*crowd("é" * 90, 60, 3), *crowd("", 70, 2), *crowd("rare", 1), *crowd("x" * 201, 99)]
    project = ran(tmp_path, events + crowd("", 5, 5), 2, rho=1e12, releases=releases)
    assert {row["query"] for row in project.rows()} == {
        "",
        "é" * 90,
        '["","4"]',
        f'["{"é" * 90}","4"]',
    }
    assert project.series("é" * 90, "counts") == [60] * 6
    assert project.series("", "counts") == [70] * 3 + [75] * 4
    assert project.series("", "recent") == [70, 70, 0, 5, 5, 0, 0]
    assert project.series("", "distinct") == [70, 0, 0, 5, 5, 0, 0]
    assert project.series("", "sums") == pytest.approx([280] * 3 + [300] * 4, abs=0.01)
    assert project.series("", "means") == pytest.approx([4] * 7, abs=0.01)
    assert "over 200 bytes" in next(project.state.glob("rejects/*")).read_text()


@pytest.mark.slow
def test_pieces_publish_the_same_bytes_as_one_run(tmp_path):
    events = [
        e for step in range(1, 9) for key in range(step) for e in crowd("k" * 3 * key, 90, step)
    ]
    releases = {"found": FOUND, "recent": FOUND | {"window": "3d"}}
    whole = ran(tmp_path / "1", events, releases=releases)
    assert whole.published() == ran(tmp_path / "2", events, 1, 2, 6, releases=releases).published()
    assert len({row["query"] for row in whole.rows()}) > 5


@pytest.mark.slow
@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("kind", ["Counts", "Sums", "Means"])
def test_a_pipeline_equals_its_in_memory_twin(key_file, streaming, kind):
    events, options = random_events(600), {"privacy": Privacy(0.5, mechanism="blt")}
    own = {"Counts": PrivateCounts, "Sums": PrivateSums, "Means": PrivateMeans}[kind]
    options |= {"bounds": (1, 5)} if (valued := kind != "Counts") else {}
    more = {"value": "x"} if valued else {}
    composite = own("key", "discover", steps=STEPS, key_file=key_file, **more, **options)
    answers = run_pipeline(
        lambda p: (
            (p | as_stream(events, [25, 95]) if streaming else stamped(p, events)) | composite
        ),
        streaming=streaming,
    )
    twin, wanted = getattr(core, kind)("discover", horizon=12, noise_key=KEY, **options), []
    for step in range(1, 13):
        records = [record for at, record in events if at // 10 + 1 == step]
        twin.add(step, [r["key"] for r in records], *[[r["x"] for r in records]] * valued)
        wanted += [(step, key, *estimate) for key, estimate in twin.read(step).items()]
    assert sorted((a.step, a.query, *a[4:]) for a in answers) == wanted != []


@pytest.mark.slow
def test_a_window_that_reaches_back_before_its_key_has_the_stated_error():
    records = [(45, {"key": key}) for key in range(2000)] * 60
    counts = PrivateCounts("key", "discover", window="30s", steps=STEPS, privacy=Privacy(0.5))
    answers = run_pipeline(lambda p: stamped(p, records) | counts)
    for step in (5, 6):
        own = [answer for answer in answers if answer.step == step]
        assert np.std([a.estimate for a in own]) == pytest.approx(own[0].stddev, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.01, 0.5, 1e12])
@pytest.mark.parametrize(
    "unit",
    [ALLOWANCE, ALLOWANCE | {"protect": "period", "per": "1d"}, {"field": "user", "max_events": 9}],
)
def test_no_key_of_one_unit_is_published_however_often_it_is_sent(tmp_path, rho, unit):
    events = [event for step in range(1, 9) for event in crowd("own", 1, step) * 50]
    events += crowd("saved up", 1, 8) * 400
    assert not ran(tmp_path, events, rho=rho, unit=unit).rows()


@pytest.mark.slow
def test_late_events_do_not_publish_the_key_of_one_unit(tmp_path):
    """Each day it sends two events for every day so far, so a day's land in several periods."""
    unit = {"field": "user", "allowance": 3, "per": "1d", "protect": "period"}
    project = Project(tmp_path, privacy={"rho": 1e12, "unit": unit}, releases={"found": FOUND})
    for today in range(1, 6):
        own = [event for day in range(1, today + 1) for event in crowd("own", 1, day) * 2]
        project.add(str(today), own + crowd("common", 9, today))
        project.run(today)
    assert {row["query"] for row in project.rows()} == {"common"}


@pytest.mark.parametrize("privacy", [Privacy(0.5), Privacy(epsilon=2, delta=1e-6)])
def test_a_composite_publishes_no_key_of_one_event(privacy):
    records = [(5, {"key": key}) for key in [*range(100), *["common"] * 200]]
    counts = PrivateCounts("key", "discover", steps=STEPS, privacy=privacy)
    assert {a.query for a in run_pipeline(lambda p: stamped(p, records) | counts)} == {"common"}


def test_a_release_with_no_threshold_cannot_run():
    unfitted = release.Release("a", sketch := Discovered("counts", None), Privacy(0.5).budget(8))
    with pytest.raises(RuntimeError, match="no threshold"):
        Candidates(unfitted, sketch, KEY)


@pytest.mark.parametrize("epsilon", [0.1, 6, 500, 1e12])
def test_the_threshold_is_the_normal_quantile(epsilon):
    log_beta = math.log(5e-10 / (36 * 100)) - np.logaddexp(0, epsilon)
    tail = stats.norm.logsf(deviations_for(5e-10, epsilon, 36, 100))
    assert log_beta * 1.0001 <= tail <= log_beta


@pytest.mark.parametrize("bits", [1, 3, 7, 10, 16, 24, 32, 40])
def test_the_widening_of_a_blt_gap_is_lost_in_the_margin_for_precision(bits):
    """A candidate's one gap depends on the data, so its further noise has to be paid for."""
    noise = BufferedToeplitz.fitted(2**bits)
    decays, weights = np.array(noise.decays), np.array(noise.weights)
    angles = np.append(0, np.geomspace(1e-16, np.pi, 20_000))[:, None]
    buffers = weights / (1 - decays - decays * np.expm1(-1j * angles))
    whitened = buffers / (1 + np.exp(-1j * angles) * buffers.sum(axis=1, keepdims=True))
    squares = np.sum(np.diff(angles, axis=0) * np.abs(whitened[:-1]) ** 2, axis=0) / np.pi
    trace = 1e-13 * squares @ np.minimum(1 / (1 - decays**2), noise.horizon)
    assert 0 < trace**2 / 4 < 1e-5 * noise.rounding.drift * noise.horizon / 2


def unpublished_keys_leave_no_trace(folder):
    common = crowd("b", 300) + crowd("a", 300, 2)
    rare = [event for n in range(40) for event in crowd(f"secret {n}" * (n % 9 + 1), 1, n % 8 + 1)]
    one, other = ran(folder / "1", common), ran(folder / "2", rare + common, 3)
    assert one.published() == other.published()
    assert one.series("a")


def rows_do_not_say_which_key_came_first(folder):
    project = ran(folder, [e for n, key in enumerate("dbca") for e in crowd(key, 300, n + 1)])
    assert [row["query"] for row in project.rows() if row["step"] == 8] == [*"abcd"]


def a_key_is_checked_with_no_event_on_it(_):
    """Counts just under the threshold cross it later, by their noise alone."""
    counts = core.Counts("discover", privacy=Privacy(0.5), horizon=64, noise_key=KEY)
    counts.add(1, np.arange(500).repeat(int(counts._releases[0].threshold(1)) - 4))
    assert 2 * len(counts.read(1)) < len(counts.read(64))


def all_checks_together_stay_within_half_of_delta(folder):
    project = Project(
        folder, privacy={"rho": 0.5, "unit": ALLOWANCE}, releases={"a": FOUND, "b": FOUND}
    )
    plan = read_job(project.file).plan
    manifest, cost = json.loads(json.dumps(plan.manifest())), 0
    for own in (each.release for each in plan.releases):
        for step in range(1, 9):
            passes = stats.norm(scale=math.sqrt(own.covariance(step, step))).sf
            level = own.threshold(step) - 0.5
            period = (step + 1) // 2
            most_of_a_unit = int(2 * math.sqrt(period * (0.4 + 0.9 * period)))
            without_unit = (1 + math.exp(manifest["epsilon"])) * passes(level)
            cost += 2**2 * 4 * min(without_unit, passes(level - most_of_a_unit))
    assert cost <= manifest["delta"] / 2 == 5e-7
    assert manifest["epsilon"] >= core.epsilon_for(0.5, 5e-7)
    assert "not plain rho-zCDP" in manifest["guarantee"]


def checked_only_when_touched(patch):
    touched = set()

    def apply(original, block, step, updates):
        touched.update([step] * bool(len(updates)))
        original(block, step, updates)

    wrap(patch, Candidates, "_apply", apply)
    wrap(
        patch,
        release.Release,
        "threshold",
        lambda f, r, s: f(r, s) if s in touched | {1} else math.inf,
    )


def rows_in_order_of_arrival(patch):
    def discovered(original, own, sketch, steps, parts):
        first = {
            t: row[0]
            for p in parts
            for t, row in zip(assemble.texts_of(p.found[:, 1:]), p.found, strict=True)
        }
        for answers in original(own, sketch, steps, parts):
            yield answers._replace(queries=sorted(answers.queries, key=first.get))

    wrap(patch, assemble, "_discovered", discovered)


def no_union_over_steps(patch):
    patch.setattr(Selection, "checks", lambda *_: 1)


def candidates_text_published(patch):
    patch.setattr(release.Release, "threshold", lambda *_: -math.inf)


def candidates_number_in_a_snapshot(patch):
    """A snapshot of the first blocks' sizes, as a sketch's would have their cells."""
    sizes = []

    def read(original, block, steps):
        found = original(block, steps)
        sizes.append(block._count)
        return found

    def assembled(original, *given):
        steps = original(*given)
        steps[-1].snapshots["found"] = bytes(max(sizes))
        return steps

    wrap(patch, Candidates, "read", read)
    wrap(patch, assemble, "assemble", assembled)


CHECKS = {
    unpublished_keys_leave_no_trace: [candidates_text_published, candidates_number_in_a_snapshot],
    rows_do_not_say_which_key_came_first: [rows_in_order_of_arrival],
    a_key_is_checked_with_no_event_on_it: [checked_only_when_touched],
    all_checks_together_stay_within_half_of_delta: [no_union_over_steps],
}


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS)
def test_holds(check, tmp_path):
    check(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "fault"), [(c, f) for c, faults in CHECKS.items() for f in faults]
)
def test_catches(check, fault, tmp_path, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(AssertionError):
        check(tmp_path)
