"""Runs the examples of the README and of docs/, on one flight in a hundred."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import demo
from benchmarks.flights import flights, write_avro
from fastgame_beam.pipelines.job_file.job import read_job
from tests.support import ROOT
from tests.test_install import install

PAGES = [ROOT / "README.md", ROOT / "SECURITY.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """The deployment page's commands reach clusters and clouds, and must never run here."""
    languages = "yaml" if page.name == "deploy.md" else "sh|python|yaml"
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def after_the_demo(tmp_path_factory, some_flights):
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "configs", folder / "configs")
    (folder / "demo").mkdir()
    shutil.copy(some_flights, folder / "demo/flights.avro")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", demo.__name__]
    return folder, subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.mark.slow
def test_the_demo_protects_a_plane_shows_the_true_join_size_and_names_its_report(after_the_demo):
    _, printed = after_the_demo
    assert re.search(r"shared_planes +size .* 2,818,906\n", printed)
    assert "all events of any one `tailnum`" in " ".join(printed.split())
    assert printed.rstrip().endswith("report.html")


def marked(page):
    """A plain pipeline runs on Prism, which Beam downloads unless it has been put in place."""
    plain = any(re.search(r"beam\.Pipeline\(\)|beam\.yaml", text) for _, text in examples(page))
    return pytest.param(page, id=page.stem, marks=[pytest.mark.prism] * plain)


@pytest.mark.slow
@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples(page)])
def test_examples_run(page, after_the_demo, tmp_path):
    folder = shutil.copytree(after_the_demo[0], tmp_path / "checkout")
    if page.name == "README.md":  # its job waits for a real week's planes
        write_avro(flights(), folder / "demo/flights.avro")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for language, text in examples(page):
        if language != "yaml":
            assert not re.search(r"://|--runner|--job_endpoint", text), "mark this block `shell`"
            if "beam.Pipeline()" in text:
                text += "\nassert 'portable_runner' in type(pipeline.result).__module__"
            command = ["sh", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
            subprocess.run(command, cwd=folder, env=environment, check=True)
        elif re.search("^(releases|pipeline):", text, re.MULTILINE):
            named = re.match(r"# (\w+\.yaml)", text)
            (file := folder / (named[1] if named else "example.yaml")).write_text(text)
            if not re.search("^pipeline:", text, re.MULTILINE):  # a command runs Beam YAML
                assert read_job(file).plan.releases


MISUSE = """from fastgame_beam.core import Counts, Privacy
from fastgame_beam.transforms import PrivateReleases
Counts(["a"], privacy=Privacy(1), horizon="long")
PrivateReleases({}, steps="1d", privacy=Privacy(1))
"""


@pytest.mark.slow
def test_the_api_examples_type_check_against_the_installed_wheel(tmp_path):
    home, _ = install(tmp_path, "wheel")
    texts = [text for language, text in examples(ROOT / "docs/api.md") if language == "python"]
    files = {f"example_{n}.py": text for n, text in enumerate(texts)} | {"misuse.py": MISUSE}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    flags = [f"--python-executable={home}/bin/python", "--check-untyped-defs", "--config-file="]
    said = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, *files],
        cwd=tmp_path,
        env={name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
        capture_output=True,
        text=True,
    ).stdout
    assert texts
    assert re.findall(r"(\S+): error", said) == ["misuse.py:3", "misuse.py:4"], said


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
