"""What would lose records or split keys is refused, by `check` as by `run`, and has a remedy."""

import json
import re
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.cli import main
from fastgame_beam.transforms import ReadEvents
from tests.support import START, Project, run_pipeline

INPUT = {"path": "in", "time": "at"}
SUMS = {"kind": "sums", "key": "key", "keys": ["a"], "value": {"field": "n", "min": 0, "max": 9}}
DAY = "2020-01-01"


def project_of(tmp_path, files, release=None, **sections):
    releases = {"releases": {"r": release}} if release else {}
    project = Project(tmp_path, **{"input": INPUT} | releases | sections)
    add(project, files)
    return project


def add(project, files):
    (project.folder / "in").mkdir(exist_ok=True)
    for name, content in files.items():
        if isinstance(content, str):
            (project.folder / "in" / name).write_text(content.replace("DAY", DAY))
        else:
            table = pa.table({"at": [DAY] * len(content), "key": content})
            pq.write_table(table, project.folder / "in" / name)


@pytest.fixture
def refused(capsys):
    def refused(project, message, step=1):
        before = project.published()
        assert main(["check", str(project.file)])
        assert re.search(message, capsys.readouterr().err)
        with pytest.raises(FastGameError, match=message):
            project.run(step)
        assert project.published() == before

    return refused


def last(project, query="a", step=1, **settings):
    project.change(input=project.settings["input"] | settings)
    assert not main(["check", str(project.file)])
    project.run(step)
    return round(project.series(query)[-1], 1)


@pytest.mark.slow
def test_a_small_file_that_is_mostly_unreadable_stops_a_first_run(tmp_path, refused):
    files = {"2.csv": "at,key\n" + "DAY,a\n" * 50, "3.csv": "at,key\nDAY,a\n2020w1,a\nx,a\n"}
    project = project_of(tmp_path, files)
    refused(project, r"3\.csv: 2 of 3 records.*line 3 it is '2020w1'.*`max_rejected: 0.67`")
    assert last(project, max_rejected=0.67) == 51


@pytest.mark.slow
def test_a_smaller_loss_is_shown_and_can_be_forbidden(tmp_path, refused, capsys):
    project = project_of(tmp_path, {"1.csv": "at,key\nDAY,a\nDAY,a\nsoon,a\n"})
    project.change(input=INPUT | {"max_rejected": 0})
    refused(project, "1 of 3 records")
    assert last(project, max_rejected=0.5) == 2
    assert "line 4 it is 'soon'" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"1.csv": "at,key,n\nDAY,a,\n"}, r"every record has no finite number in `n`"),
        ({"1.csv": "at,key,n\nDAY,a,5 kg\nDAY,a,\nDAY,a,NA\n"}, r"1 of 1 values of `n`.*'5 kg'"),
        ({"1.json": '{"at": "DAY", "key": {"id": "a"}, "n": 1}'}, r"as in `key\.id`"),
    ],
)
def test_a_release_that_can_use_nothing_stops_the_run(tmp_path, refused, files, message):
    refused(project := project_of(tmp_path, files, SUMS), f"{message}.*`max_rejected: 1`")
    assert last(project, max_rejected=1) == 0


def test_values_that_are_mostly_missing_are_no_loss(tmp_path):
    text = "at,key,n\nDAY,a,5\n" + "DAY,a,\nDAY,a,NA\nDAY,,1\n" * 5
    assert last(project_of(tmp_path, {"1.csv": text}, SUMS)) == 5


def test_a_filter_on_a_field_that_no_record_has_is_refused(tmp_path, refused):
    files = {"1.csv": "at,key,n\nDAY,a,1\n"}
    refused(project_of(tmp_path, files, SUMS | {"where": {"key.typo": 1}}), "value in `key.typo`")


@pytest.mark.slow
def test_two_currencies_are_not_added_unasked(tmp_path, refused):
    files = {"1.csv": "at,key,n\nDAY,a,$1\n", "2.csv": "at,key,n\nDAY,a,2 €\n"}
    refused(project := project_of(tmp_path, files, SUMS), r"both \$ and €.*`types: {n: number}`")
    assert last(project, types={"n": "number"}) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("type", "size"), [("number", 300**2), ("decimal(2)", 300**2), ("text", 0)]
)
def test_a_key_that_comes_as_text_and_later_as_a_number_needs_its_type(
    tmp_path, refused, type, size
):
    sides = {side: {"key": "key", "input": f"in/{side}*"} for side in ("left", "right")}
    files = {"left.csv": "at,key\nDAY,250.10\n", "right.csv": "at,key\nDAY,7\n"}
    files["left.csv"] += "DAY,250.10\n" * 299
    project = project_of(tmp_path, files, {"kind": "join", **sides})
    if type == "number":  # Counted text keeps its cells, so this must be said from the start.
        project.change(input=INPUT | {"types": {"key": type}})
    project.run(1)
    add(project, {"right.parquet": [Decimal("250.10")] * 299})
    add(project, {"right.json": '{"at":"DAY","key":250.1}'})
    if type != "number":
        refused(project, r"come as numbers.*`types: {key: number}`", 2)
    assert last(project, "size", 2, types={"key": type}) == pytest.approx(size, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "key", "type"),
    [
        ({"1.parquet": [2.5]}, "2.50", "decimal(2)"),
        ({"1.csv": "at,key\nDAY,2.50\n"}, "2.5", "number"),
        ({"1.csv": "at,key\nDAY,t\nDAY,f\n"}, "true", "boolean"),
    ],
)
def test_a_listed_key_that_is_missed_by_its_spelling_is_refused(
    tmp_path, refused, files, key, type
):
    project = project_of(tmp_path, files, {"kind": "counts", "key": "key", "keys": [key]})
    refused(project, re.escape(f"`types: {{key: {type}}}`"))
    assert last(project, key, types={"key": type}) == 1


def test_codes_stay_distinct_as_text(tmp_path):
    codes = ["007", "7", "5379.10", "5379.1"]
    text = "at,key\n" + "".join(f"DAY,{code}\n" * n for n, code in enumerate(codes, 1))
    release = {"kind": "counts", "key": "key", "keys": codes, "where": {"key": codes[:3]}}
    (project := project_of(tmp_path, {"1.csv": text}, release)).run(1)
    assert [round(project.series(code)[0]) for code in codes] == [1, 2, 3, 0]


def test_a_unit_cannot_be_given_a_type(tmp_path, refused):
    privacy = {"rho": 1, "unit": {"field": "key", "max_events": 1}}
    project = project_of(tmp_path, {}, input=INPUT | {"types": {"key": "number"}}, privacy=privacy)
    refused(project, "cannot name the unit")


def test_only_a_job_of_one_step_needs_no_time(tmp_path, refused):
    refused(
        project := project_of(tmp_path, {"1.csv": "key\na\na\n"}, input={"path": "in"}), "`time`"
    )
    project.change(steps={"start": START, "every": "1d", "count": 1})
    assert last(project) == 2


def test_two_digits_stand_for_a_year_near_the_steps(tmp_path):
    files = {"1.csv": "at,key\n1/2/55,a\n1/2/61,a\n1/2/75,a\n"}
    steps = {"start": "1960-01-01", "every": "1000d", "count": 2}
    assert last(project_of(tmp_path, files, steps=steps), time_format="%m/%d/%y") == 2


def test_check_finds_what_the_state_and_the_queries_would_refuse(tmp_path, refused):
    (project := project_of(tmp_path, {"1.csv": "at,key\nDAY,a\n"})).run(1)
    (tmp_path / "asked.json").write_text(json.dumps({"time": 5, "release": "hits", "key": "a"}))
    project.change(queries="asked.json")
    refused(project, "is a plain number", 2)
    add(project, {"1.csv": "at,key\nDAY,b\nDAY,b\n"})
    refused(project, "has changed since", 2)
    project.change(privacy={"rho": 1})
    refused(project, "`privacy.rho` changed", 2)


def test_read_events_stops_at_a_file_that_is_mostly_unreadable(tmp_path):
    (tmp_path / "1.csv").write_text(f"at\n{DAY}\nsoon\nlater\n")
    with pytest.raises(Exception, match=r"2 of 3 records.*'soon'"):
        run_pipeline(lambda pipeline: pipeline | ReadEvents(tmp_path, time="at"))
    source = ReadEvents(tmp_path, time="at", max_rejected=1)
    assert run_pipeline(lambda pipeline: pipeline | source) == [{"at": DAY}]


def test_a_file_with_no_value_in_a_field_is_named(tmp_path, capsys):
    files = {"1.json": '{"at":"DAY","key":"a","n":1}', "2.json": '{"at":"DAY","key":"a","new":1}'}
    assert last(project_of(tmp_path, files, SUMS)) == 1
    assert "2.json has no values of `n` for r" in capsys.readouterr().out


@pytest.mark.slow
def test_a_deeply_nested_value_is_only_rejected(tmp_path):
    nested = (f'{{"at":{"[" * n}{"]" * n}}}\n' for n in range(800, 1000))
    text = '{"at":"DAY","key":"a"}\n' + "".join(reversed([*nested]))
    assert last(project_of(tmp_path, {"1.json": text}), max_rejected=1) == 1
