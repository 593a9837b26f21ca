"""`ReadEvents` and a composite read a file as a job does, or refuse it."""

import pytest

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.transforms import PrivateSums, ReadEvents, Steps
from tests.support import run_pipeline


def write(folder, values, delimiter=";"):
    rows = ["t", "a"], *(["2024-01-01", f'"{value}"'] for value in values)
    (folder / "d.csv").write_text("".join(f"{delimiter.join(row)}\n" for row in rows))
    return folder / "d.csv"


def total(path, **settings):
    steps = Steps("2024-01-01", "1d", 1)
    sums = PrivateSums(value="a", bounds=(0, 5000), steps=steps, privacy=Privacy(1e12))
    (answer,) = run_pipeline(lambda p: p | ReadEvents(path, time="t", **settings) | sums)
    return answer.estimate


def records(path, **settings):
    return run_pipeline(lambda p: p | ReadEvents(path, time="t", **settings))


@pytest.mark.parametrize(
    ("values", "delimiter"),
    [
        (["1.234", "2,5"], ";"),
        (["1.234", "NA", "NA", "NA"], ";"),
        (["1.234", "2,5"], ","),
        (["1,234", "7"], ","),
    ],
)
def test_an_ambiguous_number_is_refused(tmp_path, values, delimiter):
    with pytest.raises(Exception, match=r"line 2: `1.234` in `a` could have a decimal.*types="):
        total(write(tmp_path, values, delimiter))


@pytest.mark.parametrize(("mark", "expected"), [(",", 1236.5), (".", 1.234 + 7.5)])
def test_a_stated_mark_reads_each_row_by_itself(tmp_path, mark, expected):
    path = write(tmp_path, ["1.234", "2,5", "7.5"])
    assert total(path, decimal=mark, types={"a": "number"}) == pytest.approx(expected, abs=0.02)


def test_a_stated_mark_is_never_dropped_in_silence(tmp_path):
    with pytest.raises(Exception, match=r"`1\.234` in `a` .*types="):
        total(write(tmp_path, ["1.234"], ","), decimal=",")


@pytest.mark.parametrize(
    ("values", "delimiter", "settings"),
    [
        (["1.234", "2.5"], ",", {}),
        (["2,5", "1.234,5"], ";", {"decimal": ","}),
        (["1.234", "2,5"], ";", {"types": {"a": "text"}}),
        (["1,234", "free", "text"], ";", {}),
    ],
)
def test_other_text_stays_as_it_is(tmp_path, values, delimiter, settings):
    found = records(write(tmp_path, values, delimiter), **settings)
    assert [record["a"] for record in found] == values


def test_a_field_that_is_not_read_is_not_judged(tmp_path):
    assert records(write(tmp_path, ["1.234"]), fields=["t"]) == [{"t": "2024-01-01"}]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"time_format": "%d/%m/%Y %H:%M %p"}, "`%p` needs `%I`"),
        ({"time_format": ["%d/%m/%Y", "%d/%m %H:%M"]}, "must give the year"),
        ({"decimal": ";"}, "decimal"),
        ({"types": {"a": "nubmer"}}, "Did you mean `number`"),
        ({"types": ["a"]}, "must map"),
        ({"types": {"b": "number"}}, "`b`"),
    ],
)
def test_a_wrong_setting_is_refused(tmp_path, settings, reason):
    with pytest.raises(FastGameError, match=reason):
        records(write(tmp_path, ["1"]), **settings)
