"""A disjoint join's noise covers one side a record, also where both sides read one file."""

import json

import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.cli import main
from tests.support import START, Project
from tests.transforms.inputs.formats.event_files import record, write_avro


def join(left=(), right=(), right_side="r"):
    sides = {
        name: {
            "key": "key",
            "where": {"side": side},
            "input": {"path": ["both", name]} | dict(settings),
        }
        for name, side, settings in (("left", "l", left), ("right", right_side, right))
    }
    return {"pairs": {"kind": "join", "sketch": {"width": 512}, **sides}}


def newer(default):
    return record(time="string", key="string", side=("string", {"default": default}))


@pytest.fixture
def project(tmp_path):
    """A job that has run, on one newer file for each side."""
    project = Project(tmp_path, releases=join())
    for name in ("both", "left", "right"):
        (tmp_path / name).mkdir()
        event = {"time": START, "key": "a", "side": name[0]}
        if name != "both":
            write_avro(tmp_path / name / "new.avro", newer(name[0]), [event])
    (tmp_path / "both/empty.csv").touch()
    project.run(1)
    return project


def add_older(project, folder):
    schema = record(time="string", key="string")
    write_avro(project.folder / folder / "old.avro", schema, [{"time": START, "key": "a"}])


@pytest.mark.slow
def test_two_defaults_cannot_put_an_older_file_on_both_sides(project, capsys):
    add_older(project, "both")
    with pytest.raises(FastGameError, match=r"old\.avro.*both sides of `pairs`.*`schemas`"):
        project.run(2)
    assert main(["check", str(project.file)]) == 3
    assert "both sides of `pairs`" in capsys.readouterr().err
    (project.folder / "event.avsc").write_text(json.dumps(newer("l")))
    project.change(releases=join(right={"schemas": "event.avsc"}))
    project.run(2)
    assert project.series("size") == [1, 2]


@pytest.mark.slow
def test_a_file_that_one_side_has_counted_cannot_come_to_the_other_with_another_default(project):
    add_older(project, "left")
    project.run(2)
    project.change(releases=join(right={"path": ["right", "left/old.avro"]}))
    with pytest.raises(FastGameError, match="both sides of `pairs`"):
        project.run(3)


@pytest.mark.slow
def test_each_side_keeps_its_own_default_and_settings_for_its_own_files(project):
    add_older(project, "left")
    add_older(project, "right")
    project.change(releases=join(left={"quoting": "none", "same_bytes": "new"}))
    project.run(2)
    assert project.series("size") == [1, 4]


def test_two_ways_of_quoting_cannot_put_a_record_on_both_sides(tmp_path):
    shared = {"path": "a.tsv"}
    project = Project(tmp_path, releases=join(shared, shared | {"quoting": "none"}, '"l"'))
    (tmp_path / "a.tsv").write_text(f'time\tkey\tside\n{START}\ta\t"l"\n')
    with pytest.raises(FastGameError, match=r"both sides of `pairs`.*`quoting`"):
        project.run(1)
    project.change(releases=join(*[shared | {"quoting": "none"}] * 2, '"l"'))
    project.run(1)
    assert project.series("size") == [0]
