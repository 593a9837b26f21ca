import json

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES, TOO_LARGE
from tests.transforms.inputs.formats.event_files import (
    faults,
    keys,
    keys_of,
    numbers,
    read,
    read_leniently,
    times,
    values,
)


def read_lines(tmp_path, lines, fields=("key",), **settings):
    (tmp_path / "a.jsonl").write_bytes("".join(f"{line}\n" for line in lines).encode("latin-1"))
    return read(tmp_path / "a.jsonl", fields, **settings)


def test_odd_lines_are_faults_and_odd_values_invalid(tmp_path):
    lines = [
        "oops",
        '{"key": 1}',
        "",
        "[1]",
        "null",
        "[" * 10**5,
        '{"key": "\xff"}',
        '{"key": {}}',
        "{}",
    ]
    (batch,) = read_lines(tmp_path, lines)
    assert keys([batch], "key") == keys_of(["1", None, None, None])
    assert [fault.position for fault in batch.faults] == [f"line {n}" for n in (1, 4, 5, 6)]
    assert batch.position(3) == "line 9"


def test_a_field_may_be_nested_dotted_or_rare(tmp_path):
    lines = ['{"a": {"b": 1}}', '{"a.b": 2}', *['{"a": 3}'] * 2000, '{"rare": {"x": [1, 2]}}']
    batches = read_lines(tmp_path, lines, ["a.b", "rare"])
    assert values(batches, "a.b")[:3] == [1, 2, None]
    assert values(batches, "rare")[-1] == {"x": [1, 2]}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["[", '{"key": 1}', '{"key": 2}', "]"], "not valid JSON at line 3"),
        (["[", '{"key": 1},'], "cut short"),
        (["a,b", "1,2"], "holds no JSON records: line 1 is not valid JSON"),
        (['{"page": {"items": [{"key": 1}]}}'], "set `records: page.items`"),
        (['{"key": "\x97\\\x96"}', '{"key": 1}'], "Set `encoding`"),
        (['{"key": "K\xf6ln"}'] * 2, "Set `encoding`"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(tmp_path, lines, message):
    with pytest.raises(FastGameError, match=rf"a\.jsonl.*{message}"):
        read_lines(tmp_path, lines)


@pytest.mark.parametrize(
    "value", ["[" * 10**5 + "]" * 10**5, "1" * 5000, r'["{\"[", oops]'], ids=range(3)
)
def test_a_whole_last_record_is_not_taken_for_a_cut_one(tmp_path, value):
    text = f'{{"key": "a"}}\n{{"key": {value}}}'
    (tmp_path / "a.jsonl").write_text(text)
    (batch,) = read(tmp_path, ["key"])
    assert batch.values("key")[0] == "a"
    assert batch.values("key")[1:] == [TOO_LARGE] or batch.faults[0].position == "line 2"
    (tmp_path / "a.jsonl").write_text(text[:-1])
    with pytest.raises(FastGameError, match="middle of line 2"):
        read(tmp_path, ["key"])


RECORDS = [{"key": "a"}, {"key": "}{", "more": [{"x": 1}, {"x": 2}]}, {"key": "c"}]


@pytest.mark.parametrize(
    "text",
    [
        "".join(map(json.dumps, RECORDS)),
        ",\n".join(map(json.dumps, RECORDS)),
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        json.dumps(RECORDS[:2]) + json.dumps(RECORDS[2:]),
        "\n".join(json.dumps(one, indent=1) for one in RECORDS),
        "\n".join(json.dumps(json.dumps(one)) for one in RECORDS),
    ],
    ids=range(7),
)
def test_records_are_found_however_they_are_laid_out(tmp_path, text):
    (tmp_path / "part-0").write_text(text)
    batches = read(tmp_path, ["key"])
    assert (values(batches, "key"), faults(batches)) == (["a", "}{", "c"], [])


@pytest.mark.slow
@pytest.mark.parametrize("records", [None, "page.items"])
def test_a_line_may_hold_more_than_the_limit_of_one_record(tmp_path, records):
    items = [{"key": number, "pad": "x" * 10**5} for number in range(200)]
    nested = json.dumps({"n": [1], "page": {"items": items, "next": None}})
    (tmp_path / "a").write_text(nested if records else "".join(map(json.dumps, items)))
    batches = read(tmp_path, ["key"], records=records)
    assert values(batches, "key") == list(range(200))
    assert batches[0].position(2) == "line 1, record 3"
    if records:
        with pytest.raises(FastGameError, match=r"over the limit.*`records: page.items`"):
            read(tmp_path, ["key"])


@pytest.mark.parametrize("stump", ['{"key":', '{"key": [', '{"key": "x', "{"])
def test_a_broken_first_line_swallows_no_record(tmp_path, stump):
    batches = read_lines(tmp_path, [stump, '{"key": "a"}', "]}" if "[" in stump else "}"])
    assert values(batches, "key") == ["a"]


def test_a_value_is_read_without_the_name_of_its_type(tmp_path):
    written = [
        {"at": {"long": 5}, "key": {"string": "a"}, "in": {"com.shop.Sum": {"n": {"double": 1.5}}}},
        {
            "at": {"$date": {"$numberLong": "6"}},
            "key": {"$oid": "b"},
            "in": {"n": {"$numberInt": "2"}},
        },
        {"at": {"$date": "1970-01-01T00:00:00.007Z"}, "key": {"other": "c"}, "in": None},
    ]
    batches = read_lines(
        tmp_path, map(json.dumps, written), ["key", "in.n"], time="at", time_unit="ms"
    )
    assert times(batches) == [5000, 6000, 7000]
    assert keys(batches, "key") == keys_of(["a", "b", None])
    assert numbers(batches, "in.n") == [1.5, 2, None]


def test_a_shard_may_leave_out_a_field_that_another_has(tmp_path):
    (tmp_path / "1.json").write_text('{"at": 1}')
    with pytest.raises(FastGameError, match=r"no field `key`.*`max_rejected: 1`"):
        read(tmp_path, ["key"], time="at")
    assert values(read(tmp_path, ["key"], time="at", max_rejected=1), "key") == [None]
    (tmp_path / "2.json").write_text('{"at": 1, "key": "a"}')
    assert values(read(tmp_path, ["key"], time="at"), "key") == [None, "a"]
    for text, lacking in (('{"key": "a"}', "at"), ('{"at": 1, "Key": "a"}', "key")):
        (tmp_path / "3.json").write_text(text)
        with pytest.raises(FastGameError, match=rf"3\.json.* has no field `{lacking}`"):
            read(tmp_path, ["key"], time="at")


@pytest.mark.parametrize("gap", ["", "\n", "list", "indented list"])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    "broken",
    ['{"key": oops}', '{"key" 2}', '{"key": "a"b"}', '{"key": [{"key": 8}, {"key": 9}], "n": ?}'],
)
def test_a_broken_record_is_one_fault_in_any_layout(tmp_path, gap, place, broken):
    records = ['{"key": 1}', '{"key": 2}']
    records.insert(place, broken)
    lists = {
        "list": f"[{', '.join(records)}]",
        "indented list": "[\n" + ",\n".join(records) + "\n]",
    }
    (tmp_path / "a.json").write_text(lists.get(gap, gap.join(records)) + "\n")
    batches = read(tmp_path, ["key"])
    assert (values(batches, "key"), len(faults(batches))) == ([1, 2], 1)


def test_half_an_emoji_spoils_only_its_value(tmp_path):
    records = [{"key": "\udc80", "user": "a"}] * 2 + [{"key": "b", "user": "b"}]
    batches = read_lines(tmp_path, map(json.dumps, records), ["key", "user"])
    assert keys(batches, "key") == keys_of([None, None, "b"])
    assert (values(batches, "user"), faults(batches)) == (["a", "a", "b"], [])


def test_a_long_line_changes_how_no_later_line_is_read(tmp_path):
    long = json.dumps({"in": {"note": "x" * MAX_RECORD_BYTES, "key": "a"}})
    batches = read_lines(tmp_path, [long, '{"in":', '{"in": {"key": "b"}}'], ["in.key"])
    assert values(batches, "in.key") == ["a", "b"]
    assert [fault.position for fault in faults(batches)] == ["line 2"]


@pytest.mark.parametrize(("text", "rows"), [('{"user": "a", "Key": 1}\n', 1), ("oops\n", 0)])
def test_one_persons_file_that_lacks_the_fields_is_only_doubted(tmp_path, text, rows):
    (tmp_path / "a.jsonl").write_text(text)
    (batch,) = read_leniently(tmp_path, ["key"], time="at")
    assert len(batch) == rows
    assert batch.faults[0].doubtful and batch.faults[0].kept
