import json
import subprocess
import sys

import numpy as np
import pytest

from fastgame_beam.core import Counts, Privacy, Sketch
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from tests.support import KEY, START, Project

RANGES = {
    "kind": "ranges",
    "dimensions": {"x": {"min": 0, "max": 100, "bins": 10}},
    "queries": {"low": {"x": [0, 33]}},
}
EVERY_KIND = {
    "hits": {"kind": "counts", "key": "key", "keys": ["a"], "share": 2},
    "recent": {"kind": "counts", "key": "key", "keys": ["a"], "window": "2d"},
    "spent": {"kind": "sums", "key": "key", "keys": ["a"], "value": dict(field="x", min=0, max=40)},
    "places": RANGES,
    "pairs": {"kind": "join", "left": {"key": "key"}, "sketch": {"width": 64}},
}
ANY_KEY = {"hits": {"kind": "counts", "key": "key", "keys": ["a"], "sketch": {}}}


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path, privacy={"rho": 0.5}, releases=EVERY_KIND)


@pytest.fixture
def plan(project, capsys):
    def summary(*options):
        capsys.readouterr()
        assert main(["plan", str(project.file), "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    return summary


@pytest.mark.slow
def test_it_needs_no_input_imports_no_beam_and_writes_nothing(project):
    code = (
        "import sys; from fastgame_beam.pipelines.cli import main;"
        "sys.exit(main(sys.argv[1:]) or 'apache_beam' in sys.modules)"
    )
    command = [sys.executable, "-c", code, "plan", project.file]
    words = " ".join(subprocess.check_output(command, text=True).split())
    assert "epsilon = 4.8866" in words
    assert "x = 33 is read as 30" in words
    assert all(f"{name}: {release['kind']}" in words for name, release in EVERY_KIND.items())
    assert [path.name for path in project.folder.iterdir()] == ["job.yaml"]


def test_one_counter_has_the_paper_s_variance(project, plan):
    project.change(
        steps={"start": START, "every": "1d", "count": 1024},
        privacy={"rho": 0.5, "calibration": "paper"},
        releases={"hits": EVERY_KIND["hits"]},
    )
    hits = plan()["releases"]["hits"]
    assert hits["errors"][0]["stddev"] ** 2 == pytest.approx(33)
    assert hits["target"]["rho"] == pytest.approx(2)


def test_shares_and_sensitivities_count_the_unit(project, plan):
    project.change(privacy={"rho": 0.6, "unit": {"field": "user", "max_events": 3}})
    releases = plan()["releases"]
    assert [each["rho"] for each in releases.values()] == pytest.approx([0.2, 0.1, 0.1, 0.1, 0.1])
    assert releases["spent"]["sensitivity"] == pytest.approx(3 * 40)
    assert releases["pairs"]["sensitivity"] == pytest.approx(3 * 3**0.5)


def test_the_error_is_the_largest_that_a_run_publishes(project, plan):
    releases = plan()["releases"]
    project.add("a", [{"step": 1, "key": "a", "x": 1.0}])
    project.run()
    for name in ("hits", "recent", "spent", "places"):
        published = max(row["stddev"] for row in project.rows() if row["release"] == name)
        assert releases[name]["errors"][0]["stddev"] == pytest.approx(published)


@pytest.mark.parametrize("name", EVERY_KIND)
def test_the_rho_for_a_target_gives_that_error(project, plan, name):
    project.change(privacy={"rho": plan("--target-error", "7")["releases"][name]["target"]["rho"]})
    assert max(error["stddev"] for error in plan()["releases"][name]["errors"]) == pytest.approx(7)


@pytest.mark.parametrize("keys", [16, 64, 1024])
def test_collisions_stay_within_their_bound(project, plan, keys):
    project.change(
        input={"path": "in/*.avro", "time": "time", "expected_events": 4096},
        releases={"hits": ANY_KEY["hits"] | {"sketch": {"rows": 3, "width": 64}}},
    )
    errors = []
    for seed in range(10):
        sketch = Sketch(3, 64, seed=seed)
        counts = Counts(privacy=Privacy(1e12), horizon=1, sketch=sketch, noise_key=KEY)
        counts.add(1, np.arange(4096) % keys)
        errors += [answer.estimate for answer in counts.read(1, range(-200, 0)).values()]
    assert np.std(errors) < plan()["releases"]["hits"]["errors"][0]["collisions"]


def begin(project):
    project.change(releases=ANY_KEY)
    project.out.mkdir()
    (project.out / "manifest.json").write_text(json.dumps(read_job(project.file).manifest("id")))


def test_a_begun_job_keeps_its_stored_shape(project, plan):
    begin(project)
    stored = plan()["releases"]["hits"]["shape"]
    project.change(input={"path": "in/*.avro", "time": "time", "expected_events": 100})
    assert plan()["releases"]["hits"]["shape"] == stored
    assert plan("--output", str(project.folder / "new"))["releases"]["hits"]["shape"] != stored


@pytest.mark.parametrize(
    "change",
    [
        {"privacy": {"rho": 2}},
        {"privacy": {"rho": 0.5, "mechanism": "blt"}},
        {"releases": {"hits": ANY_KEY["hits"] | {"sketch": {"width": 8}}}},
        {"releases": {"places": RANGES}},
    ],
)
def test_changed_settings_are_planned_as_a_new_job(project, plan, change):
    begin(project)
    project.change(**change)
    summary = plan()
    assert "would refuse" in summary["notes"][-1]
    assert summary["releases"] == plan("--output", str(project.folder / "new"))["releases"]


def test_a_damaged_manifest_is_refused(project, capsys):
    project.out.mkdir()
    (project.out / "manifest.json").write_text('{"format_version": 1}')
    assert main(["plan", str(project.file)]) == 1
    assert "is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("target", ["0", "-1", "nan", "inf"])
def test_an_impossible_target_is_refused(project, capsys, target):
    assert main(["plan", str(project.file), f"--target-error={target}"]) == 1
    assert "`--target-error` must be" in capsys.readouterr().err


@pytest.mark.parametrize(("protect", "period"), [("all", 6), ("period", 3)])
def test_it_says_who_an_allowance_keeps_whole_and_at_what_error(tmp_path, capsys, protect, period):
    """Four periods of one step, each with noise of its own, and rho = 0.5 for each release."""
    unit = {"field": "user", "allowance": 3, "per": "1d", "protect": protect}
    releases = {"spent": EVERY_KIND["spent"] | {"allowance": 30}, "places": RANGES}
    project = Project(
        tmp_path,
        privacy={"rho": 1.5, "unit": unit},
        steps={"start": START, "every": "1d", "count": 4},
        releases=releases | {"hits": EVERY_KIND["hits"] | {"share": 1}},
    )
    assert main(["plan", str(project.file)]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert "a `user` that adds 3 events to one key in every period of 1d" in words
    assert "3 events in every period of 1d, over all keys together" in words
    assert "sizes add up to 30 to one key" in words
    for error in (period, 10 * period):
        assert f"up to {error} for one period, and {2 * error} for the running total" in words
    assert ("weaker promise" in words) == ("skips periods" not in words) == (protect == "period")


@pytest.mark.parametrize(
    ("steps", "uneven", "longest"),
    [
        ({"start": "2021-02-01", "every": "1d", "count": 365}, "1mo", "31d"),
        ({"start": "2021-10-25", "every": "1h", "count": 240, "timezone": "CET"}, "1d", "25h"),
    ],
)
def test_the_error_for_one_period_is_that_of_the_longest(project, plan, steps, uneven, longest):
    def error(per):
        unit = {"field": "user", "allowance": 3, "per": per, "protect": "period"}
        project.change(
            steps=steps, privacy={"rho": 0.5, "unit": unit}, releases={"hits": EVERY_KIND["hits"]}
        )
        return plan()["releases"]["hits"]["allowance"]["period_stddev"]

    assert error(uneven) == pytest.approx(error(longest))


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
@pytest.mark.parametrize(
    ("steps", "release"),
    [
        ({"every": "1d"}, {"kind": "counts", "window": "7d"}),
        ({"every": "6h"}, {"kind": "counts", "window": "1d"}),
        ({"every": "1d", "count": 5000}, {"kind": "counts", "window": "7d"}),
        ({"every": "1m", "count": 20_000}, {"kind": "distinct", "per": "5d"}),
    ],
)
def test_the_error_is_the_largest_of_any_step(project, plan, mechanism, steps, release):
    project.change(
        steps={"start": START, **steps},
        privacy={"rho": 0.5, "mechanism": mechanism, "unit": {"field": "user", "max_events": 1}},
        releases={"hits": release},
    )
    job = read_job(project.file).plan
    every = np.array_split(np.arange(1, job.steps.count + 1), 20)
    largest = max(job.releases[0].release.variance(some).max() for some in every)
    assert plan()["releases"]["hits"]["errors"][0]["stddev"] == pytest.approx(largest**0.5)
