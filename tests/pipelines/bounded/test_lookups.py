"""`input.lookup`, against pandas' merge, and what a table may not decide."""

import json
import pickle

import apache_beam as beam
import fastavro
import numpy as np
import pandas as pd
import pytest

from benchmarks.flights import flights
from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.core.events import Events
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms import PrivateReleases, Steps, Unit
from fastgame_beam.transforms.inputs.connectors.brokers import Decode
from fastgame_beam.transforms.inputs.connectors.conversion import ToEvents
from fastgame_beam.transforms.inputs.events.lookups import RowIndex
from tests.support import Project, during, run_pipeline

BY_USER = {"rho": 1e15, "unit": {"field": "user", "max_events": 9}}


def write_table(path, rows):
    frame = pd.DataFrame(rows)
    if path.suffix == ".avro":
        types = {name: "long" if frame[name].dtype == int else "string" for name in frame}
        fields = [{"name": name, "type": type} for name, type in types.items()]
        with path.open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, rows)
    elif path.suffix == ".jsonl":
        path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    elif path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        frame.to_parquet(path)


def shop(folder, rows, key="key", file="table.csv", input=(), **sections):
    lookup = {"item": {"file": file, "key": key}}
    hits = {"kind": "counts", "key": "item.group", "keys": ["toys", "food"]}
    input = {"path": "in/*.avro", "time": "time", "lookup": lookup, **dict(input)}
    project = Project(folder, **{"input": input, "releases": {"hits": hits}} | sections)
    write_table(project.folder / file, rows)
    return project


def totals(project, key):
    return [round(estimate) for estimate in project.series(key)]


@pytest.mark.slow
def test_the_flights_equal_pandas_merge(tmp_path):
    frame = flights().take(list(range(0, flights().num_rows, 50))).to_pandas()
    frame = frame[["tailnum", "origin", "dest", "distance"]].dropna()
    planes = frame[["tailnum"]].drop_duplicates().iloc[::2]  # half of them have no row
    planes["maker"] = ["abc"[number % 3] for number in range(len(planes))]
    routes = frame[["origin", "dest"]].drop_duplicates().iloc[5:]
    routes["fare"] = range(len(routes))
    frame.to_parquet(tmp_path / "flights.parquet")
    planes.to_csv(tmp_path / "planes.csv", index=False)
    routes.rename(columns={"origin": "a", "dest": "b"}).to_parquet(tmp_path / "routes.parquet")
    lookup = {
        "plane": {"file": "planes.csv", "key": "tailnum"},
        "route": {"file": "routes.parquet", "key": ["origin", "dest"], "table_key": ["a", "b"]},
    }
    fares = {"kind": "sums", "key": "plane.maker", "keys": [*"abc"]}
    fares |= {"value": {"field": "route.fare", "min": 0, "max": 256}}
    project = Project(
        tmp_path,
        input={"path": "flights.parquet", "lookup": lookup},
        steps={"start": "2013-01-01", "every": "365d", "count": 1},
        privacy={"rho": 1e15, "unit": {"field": "tailnum", "max_events": 40}},
        releases={"fares": fares | {"where": {"route.fare": {"min": 20}}}},
    )
    project.run()
    merged = frame.merge(planes, how="left").merge(routes, how="left")
    expected = merged[merged.fare >= 20].groupby("maker").fare.sum().to_dict()
    assert {row["query"]: round(row["estimate"]) for row in project.rows()} == expected


@pytest.mark.parametrize("format", ["csv", "jsonl", "avro", "parquet"])
def test_a_number_in_any_format_matches_its_text_and_other_records_get_nulls(tmp_path, format):
    rows = [{"key": 7, "group": "toys"}, {"key": 8, "group": "secret"}]
    input = {"null_as": {"item.group": "food"}}
    project = shop(tmp_path, rows, file=f"table.{format}", input=input)
    project.add("one", [{"step": 1, "key": key} for key in ("7", "7.0", "07", "8", None)])
    project.run(1)
    assert (totals(project, "toys"), totals(project, "food")) == ([2], [2])
    assert not any(b"secret" in data for data in project.published().values())
    assert b"secret" not in pickle.dumps(read_job(project.file).sources)


@pytest.mark.slow
def test_a_changed_table_applies_to_the_records_that_are_read_afterwards(tmp_path):
    input = {"id": "user"}
    project = shop(tmp_path, [{"key": 7, "group": "toys"}], input=input)
    first = [{"step": 1, "key": "7", "user": "1"}, {"step": 2, "key": "7", "user": "2"}]
    project.add("one", first)
    project.run(1)
    write_table(tmp_path / "table.csv", [{"key": 7, "group": "food"}])
    project.add("two", [first[0], {"step": 2, "key": "7", "user": "3"}])  # the first is a repeat
    project.run(2)
    assert (totals(project, "toys"), totals(project, "food")) == ([1, 2], [0, 1])


def test_a_repeated_key_is_refused_in_a_public_table_even_once_a_step_is_out(tmp_path):
    rows = [{"key": "7", "group": "toys"}, {"key": "7.0", "group": "food"}]
    project = shop(tmp_path, rows[:1])
    project.add("one", [{"step": 1, "key": "7"}])
    project.run(1)
    write_table(tmp_path / "table.csv", rows)
    with pytest.raises(FastGameError, match=r"table.csv, line 3: the key .* is repeated"):
        project.run(2)
    assert totals(project, "toys") == [1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "odd_lines",
    ['{"user": "Ann@x.org", "group": "toys"}\n{"user": "ann@x.org", "group": "food"}', '{"user":'],
)
def test_one_persons_rows_stop_only_a_first_run_and_change_nothing_of_others(tmp_path, odd_lines):
    bob = {"user": "bob", "group": "toys"}
    project = shop(tmp_path, [bob], "user", "table.jsonl", privacy=BY_USER)
    events = [{"step": 1, "user": user} for user in ("ann@x.org", "bob")]
    project.add("one", events)
    odd = f"{json.dumps(bob)}\n{odd_lines}\n{json.dumps(bob | {'user': 'eve'})}\n"
    (tmp_path / "table.jsonl").write_text(odd)
    with pytest.raises(FastGameError, match="Lookup `item`"):
        project.run(1)
    write_table(tmp_path / "table.jsonl", [bob])
    project.run(1)
    (tmp_path / "table.jsonl").write_text(odd)
    project.add("two", [event | {"step": 2} for event in events])
    project.run(2)
    assert (totals(project, "toys"), totals(project, "food")) == ([1, 2], [0, 0])


@pytest.mark.slow
def test_erasing_the_only_row_with_a_column_does_not_stop_a_published_job(tmp_path):
    rows = [{"user": "bob"}, {"user": "ann", "group": "toys"}]
    project = shop(tmp_path, rows, "user", "table.jsonl", privacy=BY_USER)
    for step, table in enumerate((rows, rows[:1], []), 1):
        write_table(tmp_path / "table.jsonl", table)
        project.add(f"day-{step}", [{"step": step, "user": "ann"}])
        project.run(step)
    assert totals(project, "toys") == [1, 1, 1]


def test_with_deletions_the_table_cannot_change(tmp_path):
    project = shop(tmp_path, [{"key": 7, "group": "toys"}], input={"sign": "sign"})
    project.add("one", [{"step": 1, "key": "7", "sign": 1}])
    project.run(1)
    project.add("two", [{"step": 2, "key": "7", "sign": -1}])
    write_table(tmp_path / "table.csv", [{"key": 7, "group": "food"}])
    with pytest.raises(FastGameError, match=r"lookup.item.checksum` changed"):
        project.run(2)
    write_table(tmp_path / "table.csv", [{"key": 7, "group": "toys"}])
    project.run(2)
    assert totals(project, "toys") == [1, 0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"privacy": {"rho": 1, "unit": {"field": "item.owner", "max_events": 1}}}, "The unit"),
        ({"input": {"time": "item.made"}}, "must be the record's own"),
        ({"input": {"id": "item.code"}}, "must be the record's own"),
        ({"key": "item.id"}, "give the lookup another name"),
        (
            {"key": "user", "privacy": BY_USER, "input": {"sign": "sign"}},
            "cannot go with deletions",
        ),
    ],
)
def test_unsound_uses_are_refused(tmp_path, settings, message):
    with pytest.raises(FastGameError, match=message):
        read_job(shop(tmp_path, [], **settings).file)


def test_a_missing_column_is_named(tmp_path):
    project = shop(tmp_path, [{"key": 7, "groups": "toys"}])
    project.add("one", [{"step": 1, "key": "7"}])
    with pytest.raises(FastGameError, match=r"Lookup `item`: .*has no field `group`"):
        project.run(1)


def test_a_composite_joins_a_private_table_that_its_graph_does_not_hold(tmp_path):
    write_table(tmp_path / "people.csv", [{"user": 7, "town": "Oslo"}, {"user": 8, "town": "Hide"}])
    records = [{"user": 7, "n": 1}, {"user": "7", "n": 1}, {"user": 7, "n": 2}, {"user": 9, "n": 3}]
    private = PrivateReleases(
        {"visits": {"kind": "counts", "key": "person.town", "keys": ["Oslo"]}},
        lookup={"person": {"file": tmp_path / "people.csv", "key": "user"}},
        id="n",
        unit=Unit("user", max_events=5),
        steps=Steps("2020-01-01", "1d", 1),
        privacy=Privacy(1e15),
    )
    (answer,) = run_pipeline(lambda pipeline: pipeline | beam.Create(records) | private)
    assert round(answer.estimate) == 2
    assert b"Hide" not in beam.internal.cloudpickle.cloudpickle.dumps(private)


def test_a_live_job_follows_its_table_and_keeps_the_last_that_it_could_read(tmp_path):
    project = shop(tmp_path, [{"key": 7, "group": "toys"}])
    lookup = project.settings["input"]["lookup"]
    kafka = {"servers": "localhost:1", "topic": "never-opened"}
    project.change(input={"kafka": kafka, "framing": "json", "lookup": lookup})
    job = read_job(project.file)
    (source,) = job.sources
    decode = Decode(ToEvents(source.input, source.feeds, job.plan, str(tmp_path / "rejects")))

    def key_of_a_message():
        ((_, packed),) = decode.convert([b'{"key": 7}'], [during(1)])
        return job.plan.releases[0].release.sketch.keys[Events.unpack(packed).updates[0][0, 0]]

    assert key_of_a_message() == "toys"
    write_table(tmp_path / "table.csv", [{"key": 7, "group": "food"}, {"key": 8, "group": "toys"}])
    assert key_of_a_message() == "food"
    (tmp_path / "table.csv").unlink()
    assert key_of_a_message() == "food"


def test_keys_that_share_half_a_fingerprint_find_their_own_rows():
    keys = np.array([[5, 2], [5, 1], [9, 9], [5, 3], [9, 9], [4, 4]], np.uint64)
    index = RowIndex(keys, np.array([1, 1, 1, 1, 1, 0], bool))
    sought = np.concatenate([keys, np.array([[5, 4], [10, 0]], np.uint64)])
    assert index.rows_of(sought, np.ones(8, bool)).tolist() == [0, 1, -1, 3, -1, -1, -1, -1]
