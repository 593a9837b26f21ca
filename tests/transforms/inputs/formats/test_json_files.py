import pytest

from fastgame_beam.core.errors import FastGameError
from tests.transforms.inputs.formats.event_files import keys, keys_of, read, values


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
    assert keys([batch], "key") == keys_of(["1", None, None])
    assert [place for place, _ in batch.faults] == [f"line {n}" for n in (1, 4, 5, 6, 7)]
    assert batch.position(2) == "line 9"


def test_a_field_may_be_nested_dotted_or_rare(tmp_path):
    lines = ['{"a": {"b": 1}}', '{"a.b": 2}', *['{"a": 3}'] * 2000, '{"rare": {"x": [1, 2]}}']
    batches = read_lines(tmp_path, lines, ["a.b", "rare"])
    assert values(batches, "a.b")[:3] == [1, 2, None]
    assert values(batches, "rare")[-1] == {"x": [1, 2]}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["[", '{"key": 1},', '{"key": 2}', "]"], "not JSON Lines"),
        (['[{"key": 1}]'], "not JSON Lines"),
        (["{", '"key": 1', "}"], "not JSON Lines"),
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
    assert (batch.values("key"), batch.faults[0][0]) == (["a"], "line 2")
    (tmp_path / "a.jsonl").write_text(text[:-1])
    with pytest.raises(FastGameError, match="middle of line 2"):
        read(tmp_path, ["key"])
