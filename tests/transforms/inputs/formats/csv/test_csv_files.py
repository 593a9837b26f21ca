import gzip
import random
import re

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import ReadEvents
from fastgame_beam.transforms.inputs.formats.text.encodings import NOT_TEXT
from tests.support import run_pipeline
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


def read_text(tmp_path, text, fields=("key",), **settings):
    (tmp_path / "a.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(tmp_path / "a.csv", fields, time="at", **settings)


@pytest.mark.parametrize(
    "text",
    [
        "at,key\n2024-01-02,é\n",
        "\ufeffat,key\r\n2024-01-02,é",
        "at,key\r2024-01-02,é\r",
        "sep=:\nat:key\n2024-01-02:é\n",
        "Report, by day\n\nAt;KEY;\n;;\n2024-01-02;é;\n",
        ' at , "key" \n 2024-01-02 , "é" \n\n',
        'at|key\n2024-01-02|="é"|\n\ufeffat|key\n',
        "at\tkey\n2024-01-02\té\n".encode("utf-16-le"),
    ],
)
def test_usual_layouts_give_the_same_record(tmp_path, text):
    batches = read_text(tmp_path, text)
    assert (times(batches), values(batches, "key")) == ([1_704_153_600_000_000], ["é"])
    assert not faults(batches)


def test_odd_lines_are_faults_with_their_line_numbers(tmp_path):
    (batch,) = read_text(tmp_path, 'at,key\n1,"a\nb"\n2\n3,c,d\n4,"e"f"\n5,g\n')
    assert batch.values("key") == ["a\nb", "g"]
    assert [batch.position(0), batch.position(1)] == ["line 2", "line 7"]
    assert [fault.position for fault in batch.faults] == ["line 4", "line 5", "line 6"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('at,key\n1,"a\n2,b\n3,c\n', "line 2: has a quote that is not closed"),
        ('at,key\n1,"a\n2,"b"\n', "line 2: has a quote that is not closed"),
        ("at,key,n\n1,a,2\n2,b", "middle of line 3"),
        ("at,key,key\n1,a,b\n", "2 columns named `key`"),
        ("at,key\n1,Köln\n".encode("cp1252"), r"line 2: has `K\\xf6ln`.* Set `encoding`"),
        ('at,key\n1,"a\nb', "cut short"),
    ],
    ids=range(6),
)
def test_a_file_that_would_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(FastGameError, match=rf"a\.csv.*{message}"):
        read_text(tmp_path, text)


def test_a_stated_encoding_settles_the_code_page(tmp_path):
    text = "at,key\n1,Köln\n2,Oslo\n".encode("cp1252")
    assert values(read_text(tmp_path, text, encoding="cp1252"), "key") == ["Köln", "Oslo"]
    batches = read_text(tmp_path, text, encoding="utf-8")
    assert (values(batches, "key"), faults(batches)) == ([NOT_TEXT, "Oslo"], [])


def test_na_is_a_key_and_no_number_unless_it_is_listed_as_missing(tmp_path):
    text = "at,key\n1,NA\n2,\n3,5\n"
    assert keys(read_text(tmp_path, text), "key") == keys_of(["NA", None, "5"])
    assert numbers(read_text(tmp_path, text), "key") == [None, None, 5]
    assert keys(read_text(tmp_path, text, missing=("NA",)), "key") == keys_of([None, "", "5"])


def read_numbers(tmp_path, cells, delimiter, mark=None):
    text = f"at{delimiter}n\n" + "".join(f'1{delimiter}"{cell}"\n' for cell in cells)
    return numbers(read_text(tmp_path, text, ["n"], decimal=mark), "n")


def doubt_about_numbers(tmp_path, cells, delimiter):
    text = f"at{delimiter}n\n" + "".join(f'1{delimiter}"{cell}"\n' for cell in cells)
    (batch,) = read_text(tmp_path, text, ["n"])
    batch.numbers("n")
    (doubt,) = batch.doubts
    assert doubt.typical
    return doubt.message


def test_numbers_with_one_reading_need_no_setting(tmp_path):
    cells = {
        "+1.25": 1.25, "1,5": 1.5, "1,234.5": 1234.5, "1.234,5": 1234.5, "1 234": 1234,
        "1'234'567": 1234567, "1,234,567": 1234567, "12,34,567": 1234567, "0,125": 0.125,
        "\u22122": -2, "(2.5)": -2.5, "2.5-": -2.5, "\uff11\uff12": 12, "1E3": 1000, ".5": 0.5,
        "1,2,3": None, "1_000": None, "0x10": None, "inf": None, "1e999": None, "5 kg": None,
        "2024-01": None, "(-2)": None,
    }  # fmt: skip
    assert read_numbers(tmp_path, cells, ",") == list(cells.values())


@pytest.mark.parametrize(
    ("cells", "delimiter", "point", "comma"),
    [
        (["7", "1,234"], ",", 1234, 1.234),
        (["7", "1.234"], ";", 1.234, 1234),
        (["7,5", "1.234"], "\t", 1.234, 1234),
    ],
)
def test_a_number_with_two_readings_needs_the_decimal_mark(
    tmp_path, cells, delimiter, point, comma
):
    doubt = doubt_about_numbers(tmp_path, cells, delimiter)
    assert re.search(rf"a\.csv, line 3: `{cells[1]}` in `n`.*`decimal", doubt)
    assert read_numbers(tmp_path, cells, delimiter, ".")[1] == point
    assert read_numbers(tmp_path, cells, delimiter, ",")[1] == comma


def lines_of(cells, delimiter="\t"):
    return f"at{delimiter}key\n" + "".join(f"2024-01-02{delimiter}{cell}\n" for cell in cells)


@pytest.mark.parametrize("delimiter", "\t|,;")
@pytest.mark.parametrize("last", ['15"', "15"])
def test_a_quote_that_would_swallow_records_needs_the_setting(tmp_path, delimiter, last):
    cells = ['"so-called', "a", last]
    text = lines_of(cells, delimiter)
    with pytest.raises(FastGameError, match=r"a\.csv, line 2: has a quote.*`quoting: none`"):
        read_text(tmp_path, text)
    assert values(read_text(tmp_path, text, quoting="none"), "key") == cells


def test_stated_quoting_lets_a_cell_hold_what_looks_like_a_record(tmp_path):
    batches = read_text(tmp_path, lines_of(['"a', 'b"']), quoting="csv")
    assert values(batches, "key") == ["a\n2024-01-02\tb"]


def test_quotes_that_touch_no_other_record_need_no_setting(tmp_path):
    cells = {'"a"': "a", '"a\nb\tc"': "a\nb\tc", '"Hi" he said': '"Hi" he said', '15"': '15"'}
    assert values(read_text(tmp_path, lines_of(cells)), "key") == list(cells.values())


@pytest.mark.slow
def test_plain_tsv_gives_a_record_for_each_line_or_is_refused(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        rows = [["".join(rng.choices('"ab ', k=rng.randrange(4))) for _ in "12"] for _ in "123"]
        text = "x\tkey\ty\tat\n"
        text += "".join(f"{x}\t{n}\t{y}\t2024-01-02\n" for n, (x, y) in enumerate(rows))
        assert values(read_text(tmp_path, text, quoting="none"), "key") == ["0", "1", "2"]
        try:
            assert values(read_text(tmp_path, text), "key") == ["0", "1", "2"]
        except FastGameError as error:
            assert "`quoting: none`" in str(error)
            refused += 1
    assert 50 < refused < 250


def test_read_events_takes_the_setting_too(tmp_path):
    (tmp_path / "a.tsv").write_text(lines_of(['"a', 'b"']))
    source = ReadEvents(tmp_path, time="at", fields=["key"], quoting="none")
    assert run_pipeline(lambda pipeline: pipeline | source) == [{"key": '"a'}, {"key": 'b"'}]


def test_a_row_may_lack_its_last_cells(tmp_path):
    text = "at,key,n,note\n1,a,5\n2,b\n3,c,6,x\n4,d,7"
    batches = read_text(tmp_path, text, ["key", "n"])
    assert (values(batches, "key"), numbers(batches, "n")) == ([*"abcd"], [5, None, 6, 7])


def test_a_quote_cannot_swallow_a_short_row(tmp_path):
    with pytest.raises(FastGameError, match="line 2: has a quote that takes in a line"):
        read_text(tmp_path, 'at,key,note\n2024-01-02,a,"x\n2024-01-02,b\n2024-01-02,y"\n')


def test_backslash_escapes_are_read_where_a_line_fits_in_no_other_way(tmp_path):
    cells = {r'"5\" nail"': '5" nail', r'"\"a\", b"': '"a", b', r"a\,b": "a,b", r'"c:\"': "c:\\"}
    assert values(read_text(tmp_path, lines_of(cells, ",")), "key") == list(cells.values())


def test_a_backslash_that_could_be_text_needs_the_setting(tmp_path):
    text = lines_of([r'"say \"', r"\N", r'"c:\\"'], ",").replace('say \\"', 'size 5\\""')
    with pytest.raises(FastGameError, match="`quoting: backslash`"):
        read_text(tmp_path, text)
    assert values(read_text(tmp_path, text, quoting="backslash"), "key") == [
        'size 5"',
        None,
        "c:\\",
    ]


def test_a_file_with_no_header_is_refused_without_its_values_until_columns_names_them(tmp_path):
    with pytest.raises(FastGameError, match=r"seems to have no header.*`columns") as refusal:
        read_text(tmp_path, "2024-01-02,secret\n")
    assert "secret" not in str(refusal.value)
    (tmp_path / "b.csv").write_text("At,Key\n2024-01-02,b\n")
    (tmp_path / "c.tsv").write_text("#Fields: at key\n2024-01-02\tc\n")
    batches = read(tmp_path, ["key"], time="at", columns=("at", "key"))
    assert (values(batches, "key"), faults(batches)) == (["secret", "b", "c"], [])
    with pytest.raises(FastGameError, match=r"b\.csv, line 1: is a header.*differs from `columns`"):
        read(tmp_path, ["key"], time="at", columns=("key", "at"))


@pytest.mark.parametrize(("delimiter", "shown"), [("\t", "tab"), (" ", '" "')])
def test_columns_that_a_comment_names_are_offered_as_the_setting(tmp_path, delimiter, shown):
    text = f"#Version: 1\n#Fields: at key\n2024-01-02{delimiter}a\n"
    with pytest.raises(FastGameError) as refusal:
        read_text(tmp_path, text)
    assert f'`columns: ["at", "key"]` and `delimiter: {shown}`' in str(refusal.value)
    batches = read_text(tmp_path, text, columns=("at", "key"), delimiter=delimiter)
    assert values(batches, "key") == ["a"]


def test_an_amount_may_have_a_currency_sign(tmp_path):
    cells = {
        "$10.00": 10, "-$5": -5, "$-5": -5, "($1,234.50)": -1234.5, "12,5 €": 12.5, "R$ 3": 3,
        "$": None, "5¢": None, "1$2": None,
    }  # fmt: skip
    assert read_numbers(tmp_path, cells, ",") == list(cells.values())
    assert re.search(r"`\$1,234`.*`decimal", doubt_about_numbers(tmp_path, ["$1,234"], ","))


@pytest.mark.parametrize(
    ("first", "encoding"),
    [
        ("#\0 \0x", "utf-8"),
        ("#\0 \0x", None),
        ("ï»¿x", "cp1252"),
        ("ÿþx", "cp1252"),
        ("\x1f\u2039x", "cp1252"),
        ("PAR1 receptor", None),
        ("Obj\x01", None),
        ("BZh91AY&SY", None),
        ("# a remark", None),
    ],
)
def test_the_first_cell_of_a_file_with_no_header_is_only_a_cell(tmp_path, first, encoding):
    (tmp_path / "part-0").write_bytes(f"{first},1\ncafé,2\n".encode(encoding or "utf-8"))
    batches = read(tmp_path, ["key"], time="at", columns=("key", "at"), encoding=encoding)
    assert (values(batches, "key"), faults(batches)) == ([first.strip(), "café"], [])


def test_a_header_may_start_as_parquet_does(tmp_path):
    (tmp_path / "part-0").write_text("PAR1 receptor,at\na,1\n")
    assert values(read(tmp_path, ["PAR1 receptor"], time="at"), "PAR1 receptor") == ["a"]


@pytest.mark.parametrize(
    ("data", "remedy", "settings"),
    [
        (gzip.compress(b"1,a\n"), "`compression: gzip`", {"compression": "gzip"}),
        ("1,a\n".encode("utf-16"), "`encoding`", {"encoding": "utf-16"}),
        ("\ufeff1,a\n".encode("utf-16-be"), "`encoding`", {"encoding": "utf-16"}),
    ],
    ids=["gzip", "utf-16", "big-endian"],
)
def test_a_file_with_no_header_needs_settings_for_its_bytes(tmp_path, data, remedy, settings):
    with pytest.raises(FastGameError, match=remedy):
        read_text(tmp_path, data, columns=("at", "key"))
    assert values(read_text(tmp_path, data, columns=("at", "key"), **settings), "key") == ["a"]


def test_a_mark_overrules_a_stated_encoding_only_in_a_job_of_the_first_edition(tmp_path):
    text = "\ufeffat,key\n1,é\n"
    with pytest.raises(FastGameError, match="starts as utf-8 text does, but `encoding` is cp1252"):
        read_text(tmp_path, text, encoding="cp1252")
    assert values(read_text(tmp_path, text, encoding="cp1252", edition=1), "key") == ["é"]


@pytest.mark.parametrize("header", ["at,key", "when,key,n"])
def test_no_record_makes_up_for_a_column_that_the_header_lacks(tmp_path, header):
    with pytest.raises(FastGameError, match="has no field"):
        read_text(tmp_path, f"{header}\n1,|at|key|country|\n2,b\n", ["key", "country"])


def test_titles_that_name_a_field_are_not_the_header(tmp_path):
    text = "Key\nKey,north\nAt,2024-03-05\n\nat,key\n1,a\n"
    assert values(read_text(tmp_path, text), "key") == ["a"]


def test_a_cell_that_holds_many_records_is_read_with_one_doubt(tmp_path):
    cell = "x" + "\n2024-01-02,forged" * 200
    (tmp_path / "a.csv").write_text(lines_of([f'"{cell}"'] * 200 + ["b"], ","))
    batches = read_leniently(tmp_path, ["key"], time="at")
    assert values(batches, "key") == [cell] * 200 + ["b"]
    assert [(fault.doubtful, fault.kept) for fault in faults(batches)] == [(True, True)]


@pytest.mark.parametrize("delimiter", "\t,")
def test_a_quote_that_is_never_closed_costs_no_other_record(tmp_path, delimiter):
    (tmp_path / "a.csv").write_text(lines_of(['"so', *"ab" * 100, '"c"'], delimiter))
    found = values(read_leniently(tmp_path, ["key"], time="at"), "key")
    assert found[-201:] == [*"ab" * 100, "c"]


def test_a_return_in_a_bare_cell_is_text_unless_the_files_lines_end_so(tmp_path):
    assert values(read_text(tmp_path, "at,key\n1,a\rb\n2,c\r\r\n"), "key") == ["a\rb", "c"]
    assert values(read_text(tmp_path, "at,key\n1,a\r2,b\n"), "key") == ["a", "b"]
    assert values(read_text(tmp_path, "1,a\r2,b\r", columns=("at", "key")), "key") == ["a", "b"]


@pytest.mark.parametrize("delimiter", [None, " "])
def test_columns_that_are_aligned_with_spaces_need_the_setting(tmp_path, delimiter):
    text = ' key   at n\n 001    1 5\n"a b"\t22 7  \n   c    3\n'
    with pytest.raises(FastGameError, match="`delimiter: spaces`"):
        read_text(tmp_path, text, delimiter=delimiter)
    batches = read_text(tmp_path, text, ["key", "n"], delimiter="spaces")
    assert (values(batches, "key"), numbers(batches, "n")) == (["001", "a b"], [5, 7])
    assert [fault.position for fault in faults(batches)] == ["line 4"]


@pytest.mark.parametrize("copies", [1, 50], ids=["careful", "arrow"])
def test_a_quoted_empty_cell_is_the_empty_key_where_the_writer_tells_it_from_null(tmp_path, copies):
    rows = '1,""\n2,\n3,NULL\n' * copies
    assert values(read_text(tmp_path, f"at,key\n{rows}"), "key") == ["", None, None] * copies
    assert set(values(read_text(tmp_path, f'"at","key"\n{rows}'), "key")) == {None}
    assert set(values(read_text(tmp_path, f"at,key\n{rows}", edition=1), "key")) == {None}
