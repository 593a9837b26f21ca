"""`plan`, `evaluate`, `check` and `run` make one decision on whether a job may change."""

import json
import shutil

import pytest

from fastgame_beam.pipelines.cli import main
from tests.support import ROOT, START, Project

HITS = {"kind": "counts", "key": "key", "keys": ["a", "b"]}
RELEASES = {
    "hits": HITS,
    "recent": HITS | {"sketch": {"width": 16}, "window": "2d"},
    "any": HITS | {"sketch": {"rows": 3, "width": 16}},
}
PRIVACY = {"epsilon": 1, "delta": 1e-6, "reserve": 0.25}
STEPS = {"start": START, "every": "1d", "count": 8}
COMMANDS = {"plan": [], "evaluate": ["--runs", "2"], "check": [], "run": ["--until", "2020-01-03"]}


def edited(name, **keys):
    return {"releases": RELEASES | {name: RELEASES.get(name, {}) | keys}}


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("job"), privacy=PRIVACY, releases=RELEASES)
    project.add("a", [{"step": 1, "key": "a"}])
    project.run(2)
    return project


@pytest.fixture
def project(begun, tmp_path):
    shutil.copytree(begun.folder, tmp_path, dirs_exist_ok=True)
    return Project(tmp_path, **begun.settings)


@pytest.fixture
def said(capsys, caplog):
    def run(command, file):
        capsys.readouterr()
        caplog.clear()
        code = main([command, str(file), *COMMANDS[command]])
        return code, " ".join(" ".join([*capsys.readouterr(), caplog.text]).split())

    return run


REFUSED = {
    "`privacy.delta` changed": {"privacy": PRIVACY | {"delta": 1e-7}},
    "`privacy.reserve` changed": {"privacy": PRIVACY | {"reserve": 0.5}},
    "`releases.hits.cells_per_key` changed": edited("hits", cells_per_key=1),
    "`releases.hits.keys` changed": edited("hits", keys=["a"]),
    "`releases.recent.queries of a window` changed": edited("recent", keys=["a", "b", "c"]),
    "`releases.any.sketch` changed": edited("any", sketch={"rows": 3}),
    "share an input` changed": edited("hits", input={"path": "in/a.avro"}),
    "`releases.new` was added with no": edited("new", kind="counts"),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_all_four_commands_refuse_a_change_for_the_same_reason(project, said, reason):
    project.change(**REFUSED[reason])
    for command in COMMANDS:
        code, words = said(command, project.file)
        assert reason in words, command
        assert code == (command in ("check", "run"))
        assert ("would refuse" in words) == (command in ("plan", "evaluate"))


def test_a_delta_beside_rho_cannot_change_either(tmp_path, said):
    project = Project(tmp_path, privacy={"rho": 0.5})
    project.add("a", [{"step": 1, "key": "a"}])
    project.run(2)
    project.change(privacy={"rho": 0.5, "delta": 1e-9})
    for command in COMMANDS:
        assert "`privacy.delta` changed from unset" in said(command, project.file)[1]


@pytest.mark.parametrize(
    "change", [edited("hits", keys=["c", "a", "b"]), edited("any", keys=["c"])], ids=str
)
def test_all_four_commands_take_an_allowed_change(project, said, change):
    project.change(**change)
    for command in COMMANDS:
        code, words = said(command, project.file)
        assert (code, "would refuse" in words) == (0, False), words


def test_plan_tells_of_a_weaker_guarantee_that_a_run_needs_accepted(project, said):
    project.change(steps=STEPS | {"count": 10**9})
    for command in ("plan", "check", "run"):
        assert "pass `--accept-guarantee` once" in said(command, project.file)[1]


def test_plan_needs_only_the_manifests(project, said):
    shutil.rmtree(project.state)
    project.change(**edited("hits", cells_per_key=1))
    assert "`releases.hits.cells_per_key` changed" in said("plan", project.file)[1]


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_for_an_older_manifest_plan_asks_the_state_or_says_that_it_cannot(tmp_path, said, version):
    shutil.unpack_archive(ROOT / f"tests/formats/folders-{version}-fastgame.zip", tmp_path)
    assert "job_file" not in json.loads((tmp_path / "out/manifest.json").read_text())
    file = tmp_path / "job.yaml"
    text = file.read_text()
    assert "The job has begun" in said("plan", file)[1]

    file.write_text(text.replace("kind: counts", "kind: counts\n    cells_per_key: 77", 1))
    assert "cells_per_key` changed" in said("plan", file)[1]
    shutil.rmtree(tmp_path / "out-state")
    assert "Only `fastgame check` can tell" in said("plan", file)[1]
    file.write_text(text.replace("count: 8", "count: 7"))
    assert "`steps.count` changed" in said("plan", file)[1]
