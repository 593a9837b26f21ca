"""A listed key that records miss by their spelling is refused at first, and its remedy works."""

import json
import re
import uuid

import pytest
import yaml

from fastgame_beam.core.errors import FastGameError
from tests.support import Project

ID = str(uuid.UUID(int=0xABC << 100))
AT = "2024-01-01T12:00:00Z"
STEPS = {"start": "2024-01-01T00:00:00Z", "every": "1d", "count": 2}


def project_of(folder, release, values, suffix="jsonl", **input):
    project = Project(
        folder,
        input={"path": "in", "time": "at", **input},
        steps=STEPS,
        releases={"n": {"kind": "counts", **release}},
    )
    (folder / "in").mkdir()
    add(project, "first", values, suffix)
    return project


def add(project, name, values, suffix="jsonl"):
    if suffix == "csv":
        lines = ["at,shop,v", *(f"{AT},a,{value}" for value in values)]
    else:
        lines = [json.dumps({"at": AT, "shop": "a", "v": value}) for value in values]
    (project.folder / "in" / f"{name}.{suffix}").write_text("\n".join(lines) + "\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "values", "suffix", "query"),
    [
        ({"key": ["shop", "v"], "keys": [["a", True], ["a", "x"]]}, "ttx", "csv", '["a","true"]'),
        ({"key": ["shop", "v"], "keys": [["a", 2.5]]}, ["2.50"] * 2, "csv", '["a","2.5"]'),
        ({"key": "v", "keys": [ID]}, [ID, ID.upper()], "jsonl", ID),
        ({"where": {"v": {"not": ID}}}, [ID.upper(), "x", "y"], "jsonl", "total"),
        ({"key": "v", "keys": [None, "x"]}, [None, None, "x"], "jsonl", "null"),
        ({"key": "v", "keys": ["", "x"]}, ["", "", "x"], "csv", ""),
        (
            {"key": ["shop", "v"], "keys": [["a", "NULL"]]},
            ["NULL", "NULL", "x"],
            "csv",
            '["a","NULL"]',
        ),
        ({"where": {"v": [None, "x"]}}, [None, "x", "y"], "jsonl", "total"),
    ],
)
def test_a_missed_key_is_refused_with_a_remedy_that_works(tmp_path, release, values, suffix, query):
    project = project_of(tmp_path, release, values, suffix)
    with pytest.raises(FastGameError, match="which is not the key") as refusal:
        project.run()
    remedy = yaml.safe_load(re.search(r"set `(.*?)` in `input`", str(refusal.value))[1])
    project.change(input=project.settings["input"] | remedy)
    project.run()
    assert project.series(query)[-1] == pytest.approx(2)


def test_a_null_beside_the_listed_empty_text_is_no_doubt(tmp_path):
    project = project_of(tmp_path, {"key": "v", "keys": [""]}, ["", "", None])
    project.run()
    assert project.series("")[-1] == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "odd"), [(None, [None] * 500), (ID, [ID.upper()] * 500), (True, ["t"])]
)
def test_a_near_miss_does_not_stop_a_job_that_has_published(tmp_path, key, odd):
    project = project_of(tmp_path, {"key": "v", "keys": [key, "x"]}, ["x"])
    project.run(1)
    add(project, "second", [*odd, "x"])
    project.run(2)
    assert project.series("x") == pytest.approx([1, 2])
