import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from tests.support import START, Project

COUNTS = {"kind": "counts", "key": "key", "keys": ["a"]}
AXIS = {"min": 0, "max": 8, "bins": 8}
RANGES = {"kind": "ranges", "dimensions": {"x": AXIS}, "queries": {"q": {"x": [1, 2]}}}
HUGE = {"min": 0, "max": 8, "bins": 2**32}


def one(release, **more):
    return {"releases": {"r": release | more}}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"privacyy": {}}, "privacyy: unknown key. Did you mean `privacy`"),
        ({"privacy": {"rho": 0}}, "`rho` must be above 0"),
        ({"privacy": {"epsilon": 1}}, "both `epsilon` and `delta`"),
        ({"privacy": {"rho": 1, "mechanism": "btl"}}, "privacy.mechanism.*`blt`"),
        (
            {"privacy": {"rho": 1, "unit": {"field": "u"}}},
            "privacy.unit: .*`allowance` or `max_events`",
        ),
        ({"steps": {"start": START, "every": "1 day", "count": 1}}, "steps.every.*Write 500ms"),
        ({"steps": {"start": START, "every": "0s", "count": 1}}, "at least 1ms"),
        ({"steps": {"start": START, "every": "1d", "count": 0}}, "`count` must be"),
        ({"steps": {"start": "soon", "every": "1d", "count": 1}}, "steps.start"),
        ({"releases": {}}, "from 1 to 100 releases"),
        ({"releases": {"../up": COUNTS}}, "cannot name a release"),
        (one(COUNTS, kind="count"), "releases.r.kind.*`counts`"),
        (one(COUNTS, basis="haar"), "releases.r.basis: does not apply"),
        (one(COUNTS, keys=[7, "7.0"]), "releases.r.keys.*same key"),
        (one(COUNTS, share=0), "`share` must be above 0"),
        (one(COUNTS, window="36h"), "releases.r.window.*whole steps"),
        (one(COUNTS, sketch={"widht": 4}), "Did you mean `width`"),
        (one(COUNTS, sketch={"width": 10**12}), "releases.r.sketch.*`width` must be"),
        (one(COUNTS, keys=[], sketch={}), "publish nothing"),
        (one(COUNTS, kind="sums"), "`value` is missing"),
        (one(RANGES, dimensions=dict.fromkeys("wxyz", AXIS)), "one to three"),
        (one(RANGES, dimensions={"x": AXIS | {"max": 0}}), "dimensions.x.*below `max`"),
        (one(RANGES, queries={"q": {"xx": [1, 2]}}), "queries.q: `xx`.*Did you mean `x`"),
        (one(RANGES, queries={"q": {"x": [9, 12]}}), "queries.q.*covers no bin"),
        (one(RANGES, dimensions=dict.fromkeys("xyz", HUGE), sketch={"width": 2**20}), "cells"),
        (one({"kind": "join", "left": {"key": "k"}}, refresh_every=0), "refresh_every"),
        ({"state": "out/secret"}, "neither may lie inside"),
    ],
)
def test_a_wrong_job_is_refused_by_key_with_the_fix(tmp_path, sections, message):
    with pytest.raises(FastGameError, match=message):
        read_job(Project(tmp_path, **sections).file)


def test_yaml_leaves_keys_as_they_are_written(tmp_path):
    project = Project(tmp_path)
    text = project.file.read_text().replace("- a\n", "- NO\n    - ON\n    - 007\n    - 1:30\n")
    project.file.write_text(text)
    assert read_job(project.file).plan.releases[0].release.sketch.keys == (
        "NO",
        "ON",
        "007",
        "1:30",
        "b",
    )


def test_paths_are_relative_to_the_file_and_flags_to_the_caller(tmp_path, monkeypatch):
    file = Project(tmp_path / "project").file
    monkeypatch.chdir(tmp_path)
    assert read_job(file).state == str(tmp_path / "project/out-state")
    job = read_job(file, input=["x.csv"], output="there")
    assert job.sources[0].input.paths == (str(tmp_path / "x.csv"),)
    assert (job.output.path, job.state) == (str(tmp_path / "there"), str(tmp_path / "there-state"))


def test_a_start_without_a_zone_is_refused_where_it_could_mean_two_times(tmp_path):
    input = {"path": "in", "time": "time", "timezone": "America/New_York"}
    steps = {"start": "2020-01-01", "every": "1d", "count": 1}
    with pytest.raises(FastGameError, match="End it with Z or an offset"):
        read_job(Project(tmp_path, input=input, steps=steps).file)
