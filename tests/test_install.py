"""The folders must arrive as `fastgame_beam`, outside the checkout, however they are installed."""

import ast
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv

import pytest

from fastgame_beam.core.version import VERSION
from tests.support import ROOT, Project


def run(*command, **options):
    subprocess.run(command, check=True, **options)


def install(tmp_path, how):
    """A new environment with the package in it, and its site-packages."""
    source = tmp_path / "source"
    for name in ("core", "transforms", "pipelines"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if how == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", source)  # through an sdist
        (package,) = source.glob("dist/*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=Test", "-c", "user.email=test@example.com"]
        for command in (["init"], ["add", "."], ["commit", "-m", "Source"]):
            run(*git, *command)
        package = f"git+{source.as_uri()}"

    # The new environment borrows this one's dependencies, but not its link to the checkout.
    venv.create(home := tmp_path / "venv")
    (site,) = home.glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    flags = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    run(home / "bin/python", "-m", "pip", "install", *flags, package)
    assert (site / "fastgame_beam/core/py.typed").exists()
    return home, site


@pytest.mark.slow
@pytest.mark.parametrize("how", ["wheel", "git"])
def test_the_installed_command_runs_a_job(tmp_path, how):
    home, site = install(tmp_path, how)
    project = Project(tmp_path / "job", privacy={"rho": 1e12, "mechanism": "blt"})
    project.add("first", [{"step": 2, "key": "a"}])
    # Not even root can make a cache folder where a file stands, so this acts as read-only.
    shutil.rmtree(site / "fastgame_beam/core/__pycache__")
    (site / "fastgame_beam/core/__pycache__").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    run(home / "bin/fastgame", "run", "job.yaml", cwd=project.folder, env=environment)
    assert project.series("a") == [0] + [1] * 7
    assert list((tmp_path / "cache").rglob("*.nbi"))
    metadata = (site / f"fastgame_beam-{VERSION}.dist-info/METADATA").read_text()
    assert "(`docs/tutorial.md`)" in metadata
    assert not re.search(r"\]\((?!https://)", metadata)  # a package index could not follow it


@pytest.mark.slow
def test_every_imported_package_is_a_dependency():
    def normal(name):
        return re.sub(r"[_.]", "-", re.match(r"[\w.-]+", name)[0].lower())

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for_users = [each for name in extras.keys() - {"dev", "bench"} for each in extras[name]]
    declared = {normal(each) for each in project["dependencies"] + for_users}
    imported = set()
    for folder in ("core", "transforms", "pipelines"):
        for file in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.Import):
                    imported |= {alias.name.partition(".")[0] for alias in node.names}
                elif isinstance(node, ast.ImportFrom):
                    imported.add(node.module.partition(".")[0])
    imported -= {*sys.stdlib_module_names, "compression", "fastgame_beam"}
    providers = importlib.metadata.packages_distributions()
    assert "numpy" in imported
    assert [name for name in imported if declared.isdisjoint(map(normal, providers[name]))] == []
