"""The folders must arrive as `fastgame_beam`, outside the checkout, however they are installed."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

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
