"""Fields that a file does not store under their own names."""

import json
from datetime import date, time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import ReadEvents
from fastgame_beam.transforms.inputs.values.spec import time_settings
from tests.support import run_pipeline
from tests.transforms.inputs.formats.event_files import read, record, times, values, write_avro

FORMS = ["avro", "parquet", "csv", "jsonl"]


def write(path, form, **row):
    """One record whose fields are text."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if form == "avro":
        write_avro(path, record(**dict.fromkeys(row, "string")), [row])
    elif form == "parquet":
        pq.write_table(pa.Table.from_pylist([row]), path)
    elif form == "jsonl":
        path.write_text(json.dumps(row))
    else:
        cells = ",".join('"' + cell.replace('"', '""') + '"' for cell in row.values())
        path.write_text(f"{','.join(row)}\n{cells}\n")


@pytest.mark.parametrize("form", FORMS)
def test_a_folders_name_gives_a_field_that_its_files_lack(tmp_path, form):
    write(tmp_path / "day=1970-01-02/shop=a%2Fb/0", form, other="x")
    write(tmp_path / "day=1970-01-02/shop=__HIVE_DEFAULT_PARTITION__/0", form, other="x")
    write(tmp_path / "day=1970-01-02/shop=z/0", form, shop="own")
    batches = read(tmp_path, ["shop"], time="day")
    assert values(batches, "shop") == [None, "a/b", "own"]
    assert times(batches) == [86_400 * 10**6] * 3


def test_read_events_has_the_fields_of_folders_and_takes_the_settings(tmp_path):
    (folder := tmp_path / "shop=a").mkdir()
    (folder / "0.csv").write_bytes("1/2/62;10:00;Köln\n".encode("cp1252"))
    settings = {"columns": ["d", "t", "city"], "delimiter": ";", "encoding": "cp1252"}
    source = ReadEvents(tmp_path, time=["d", "t"], time_format=["%m/%d/%y"], **settings)
    expected = {"d": "1/2/62", "t": "10:00", "city": "Köln", "shop": "a"}
    assert run_pipeline(lambda pipeline: pipeline | source) == [expected]


@pytest.mark.parametrize("form", FORMS[:3])
def test_a_column_may_differ_in_case_unless_two_do(tmp_path, form):
    write(tmp_path / "0", form, Shop="a", n="1")
    assert values(read(tmp_path, ["shop"]), "shop") == ["a"]
    write(tmp_path / "0", form, Shop="a", SHOP="b")
    with pytest.raises(FastGameError, match="`shop`"):
        read(tmp_path, ["shop"])


@pytest.mark.parametrize("form", FORMS)
def test_a_dotted_name_goes_into_json_that_a_field_holds(tmp_path, form):
    write(tmp_path / "0", form, n="1", body='{"shop": {"id": 7}}')
    write(tmp_path / "1", form, n="1", body="{oops")
    assert values(read(tmp_path, ["body.shop.id"]), "body.shop.id") == [7, None]


def test_a_dotted_name_picks_from_a_list_of_keys_with_values(tmp_path):
    rows = [{"tags": [{"key": "x", "value": "1"}, {"key": "shop", "value": "a"}]}, {"tags": []}]
    pair = record("Pair", key="string", value="string")
    write_avro(tmp_path / "0", record(tags={"type": "array", "items": pair}), rows)
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "1")
    (tmp_path / "2").write_text("\n".join(map(json.dumps, rows)))
    assert values(read(tmp_path, ["tags.shop"]), "tags.shop") == ["a", None] * 3


def test_a_time_may_be_spread_over_fields(tmp_path):
    typed = {"d": [date(1970, 1, 2), None], "t": [time(0, 1), time(0, 1)]}
    pq.write_table(pa.table(typed), tmp_path / "0")
    write(tmp_path / "1", "csv", d="1970-01-02 00:00:00", t="12:01 AM")
    expected = 86_460 * 10**6
    assert times(read(tmp_path, **time_settings(["d", "t"]))) == [expected, None, expected]


def test_kafka_connects_key_files_are_read_only_when_asked_for(tmp_path):
    for kind in ("", ".keys", ".headers"):
        write(tmp_path / f"sales+0+0000000005{kind}.avro", "avro", id=kind)
    assert values(read(tmp_path, ["id"]), "id") == [""]
    assert values(read(tmp_path / "*.keys.avro", ["id"]), "id") == [".keys"]


@pytest.mark.parametrize("field", ["shop", "body.shop"])
def test_a_record_that_spells_the_jobs_fields_is_not_taken_for_the_header(tmp_path, field):
    (folder := tmp_path / "shop=a").mkdir()
    (folder / "0.csv").write_text(f'at,body\n1,"{{""shop"": ""a""}}"\nat,{field}\n2,x\n')
    assert values(read(tmp_path, [field], time="at"), field)[0] == "a"
