"""Every place that states a guarantee counts finite precision, and a begun job keeps its noise."""

import json
import logging
import shutil
from dataclasses import replace

import pytest
import yaml

from fastgame_beam.core import Counts, Privacy, Sums, epsilon_for, rho_for
from fastgame_beam.core.guarantee import guarantee
from fastgame_beam.core.steps import Steps, instant
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.transforms import Output, PrivateCounts
from fastgame_beam.transforms.planning.composite_launch import resolve_plan
from fastgame_beam.transforms.planning.job_plan import Plan
from tests.support import KEY, ROOT, START, Project, run_pipeline, stamped

ASKED = {"epsilon": 1, "delta": 1e-6}


def at_its_rho(plan, delta):
    """What the plan's noise gives, whatever was asked for."""
    releases = [each.release for each in plan.releases]
    return guarantee(Privacy(sum(each.budget.rho for each in releases), delta=delta), releases)


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
@pytest.mark.parametrize("unit", [{}, {"unit": {"field": "tailnum", "max_events": 20}}])
@pytest.mark.parametrize(("every", "count"), [("1d", 366), ("1h", 8784)])
def test_the_demo_pays_under_one_percent_on_condition_and_states_what_holds_without(
    tmp_path, mechanism, unit, every, count
):
    demo = yaml.safe_load((ROOT / "configs/one_event.yaml").read_text())
    demo["steps"] = {"start": demo["steps"]["start"], "every": every, "count": count}
    demo["privacy"] |= unit | {"mechanism": mechanism}
    plan = read_job(Project(tmp_path, **demo).file).plan
    new, begun = plan.manifest(), replace(plan, edition=1).manifest()
    for manifest in (new, begun):
        assert manifest["delta"] == 1e-6
        assert f"epsilon = {manifest['epsilon']} and delta = 1e-06" in manifest["guarantee"]
        assert manifest["adaptive_keys"] == {key: new[key] for key in ASKED}
    assert 1.00001 < begun["epsilon"] / epsilon_for(0.5, 1e-6) < 1.01
    assert "condition" not in new["guarantee"]
    assert ("on condition" in begun["guarantee"]) == (begun["epsilon"] < new["epsilon"])
    assert begun["epsilon"] <= new["epsilon"]
    if every == "1d":
        assert new["epsilon"] < 1.01 * epsilon_for(0.5, 1e-6)
    else:  # the figures of docs/precision.md
        row = f"| {new['epsilon']} |"
        assert row in (ROOT / "docs/precision.md").read_text()


@pytest.mark.parametrize(("epsilon", "delta"), [(1, 1e-6), (6, 1e-9), (0.01, 1e-12), (50, 1e-6)])
def test_a_new_job_gets_at_most_what_it_asks_for(tmp_path, epsilon, delta):
    unit = {"field": "user", "max_events": 20}
    project = Project(tmp_path, privacy={"epsilon": epsilon, "delta": delta, "unit": unit})
    plan = read_job(project.file).plan
    assert (plan.manifest()["epsilon"], plan.manifest()["delta"]) == (epsilon, delta)
    found = at_its_rho(plan, delta)
    assert found.delta == delta
    assert found.epsilon <= epsilon
    if epsilon < 50:
        assert 0.99 < plan.privacy.rho / rho_for(epsilon, delta) < 1
    assert (plan.precision_note() is None) == (epsilon < 50)


@pytest.mark.parametrize(
    ("privacy", "count", "words"),
    [
        ({"rho": 1e12}, 8, "No privacy is promised"),
        ({"rho": 0.5}, 2**36, "and delta = 5e-05"),
        ({"epsilon": 1, "delta": 1e-30}, 8, "No rho meets both"),
    ],
)
def test_an_absurd_job_runs_and_says_so(tmp_path, caplog, privacy, count, words):
    project = Project(
        tmp_path, privacy=privacy, steps={"start": START, "every": "1s", "count": count}
    )
    project.add("a", [{"time": instant(START), "key": "a"}])
    with caplog.at_level(logging.INFO):
        project.run(2)
    manifest = Published(project.out).manifest
    assert len(project.series("a")) == 2
    assert manifest["delta"] > privacy.get("delta", 1e-6)
    assert words in caplog.text
    assert caplog.messages[-1] == manifest["guarantee"]


@pytest.mark.parametrize("finished", [False, True])
def test_an_old_folder_gets_its_true_figure_once(tmp_path, caplog, finished):
    shutil.unpack_archive(ROOT / "tests/formats/folders-1-fastgame.zip", tmp_path)
    job, first = read_job(tmp_path / "job.yaml"), Published(tmp_path / "out").manifest
    with caplog.at_level(logging.INFO):
        for _ in range(2):
            run_job(job, until=job.plan.steps.end(8 if finished else 4))
    latest = Published(tmp_path / "out").manifest
    assert [file.name for file in tmp_path.glob("out/manifest-*")] == ["manifest-000002.json"]
    assert latest["releases"] == first["releases"]
    assert latest["epsilon"] > first["epsilon"] or latest["delta"] > first["delta"]
    assert caplog.messages[-1] == latest["guarantee"]


def test_a_job_begun_at_the_exact_rho_keeps_it(tmp_path, monkeypatch, capsys, caplog):
    begun, whole = (Project(tmp_path / name, privacy=ASKED) for name in ("begun", "whole"))
    with monkeypatch.context() as earlier:
        earlier.setattr(Plan, "fitted", lambda plan: plan)
        earlier.setattr(
            Plan,
            "statement",
            lambda plan: {"guarantee": "As asked.", "rho": plan.privacy.rho, **ASKED},
        )
        for project, until in ((begun, 3), (whole, 8)):
            project.add("a", [{"step": 1, "key": "a"}])
            project.run(until)
    begun.run(3)
    begun.change(output={"path": "out", "snapshot_every": 8})
    begun.run(8)
    assert begun.rows() == whole.rows()
    assert "not the 1 and 1e-06 asked for" in caplog.text
    latest = Published(begun.out).manifest
    assert (latest["epsilon"], latest["rho"]) == (1.0001, rho_for(**ASKED))
    assert latest["snapshot_every"] == 8

    capsys.readouterr()
    main(["plan", str(begun.file), "--json"])
    assert json.loads(capsys.readouterr().out)["guarantee"] == latest["guarantee"]


def test_the_rho_that_plan_proposes_has_the_guarantee_beside_it(tmp_path, capsys):
    project = Project(tmp_path, privacy={"rho": 4})
    main(["plan", str(project.file), "--json"])
    target = json.loads(capsys.readouterr().out)["releases"]["hits"]["target"]
    project.change(privacy={"rho": target["rho"]})
    manifest = read_job(project.file).plan.manifest()
    assert (target["epsilon"], target["delta"]) == (manifest["epsilon"], manifest["delta"])
    assert target["delta"] > 1e-6


def composite_plan(output=None):
    options = {"steps": Steps(START, "1d", 366), "privacy": Privacy(**ASKED), "output": output}
    return PrivateCounts("key", ["a"], **options)._plan


def test_a_composite_lowers_rho_only_where_it_must_be_new(tmp_path):
    def rho(plan, **how):
        return resolve_plan(plan, **how).releases[0].release.budget.rho

    # Beam state records this number, so a change to the bound must not move it.
    assert rho(composite_plan(), bounded=True, keyed=False) == 0.02801
    assert rho(composite_plan(Output(tmp_path)), bounded=False, keyed=False) == 0.02801
    assert rho(composite_plan(Output(tmp_path)), bounded=True, keyed=True) == rho_for(**ASKED)
    assert rho(composite_plan(), bounded=False, keyed=False) == rho_for(**ASKED)


@pytest.mark.parametrize(("rho", "epsilon"), [(rho_for(**ASKED), 1.0001), (0.028, 1)])
def test_a_restored_composite_keeps_the_rho_of_its_manifest(tmp_path, rho, epsilon):
    plan = composite_plan(Output(tmp_path))
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 1, "rho": rho, **ASKED}))
    restored = resolve_plan(plan, bounded=False, keyed=True)
    assert restored.releases[0].release.budget.rho == rho
    assert (restored.digest() == plan.digest()) == (rho == plan.privacy.rho)
    assert restored.manifest()["epsilon"] == epsilon


def test_the_in_memory_classes_state_theirs():
    assert Counts(["a"], privacy=Privacy(**ASKED), horizon=366).guarantee == (1, 1e-6)
    assert Sums(["a"], bounds=(0, 1), privacy=Privacy(8), horizon=366).guarantee.delta > 1e-6
    asked, given = (
        Counts(["a"], privacy=privacy, horizon=366, noise_key=KEY)
        for privacy in (Privacy(**ASKED), Privacy(rho_for(**ASKED)))
    )
    assert asked.read(5) == given.read(5)
    assert asked.guarantee == (1.0001, 1e-6)


def test_a_new_composite_publishes_what_it_asked_for(tmp_path):
    options = {"steps": Steps(START, "1d", 2), "privacy": Privacy(**ASKED)}
    counts = PrivateCounts("key", ["a"], output=Output(tmp_path), **options)
    run_pipeline(lambda p: stamped(p, [(instant(START) / 1e6, {"key": "a"})]) | counts)
    manifest = Published(tmp_path).manifest
    assert (manifest["epsilon"], manifest["delta"], manifest["rho"]) == (1, 1e-6, 0.02801)
