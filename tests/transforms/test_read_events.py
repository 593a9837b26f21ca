"""`ReadEvents` and a composite read a file as a job does, or refuse it."""

import apache_beam as beam
import pytest

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.transforms import PrivateCounts, PrivateSums, ReadEvents, Steps
from tests.support import run_pipeline

STEPS = Steps("2024-01-01", "1d", 1)


def write(folder, values, delimiter=";"):
    rows = ["t", "a"], *(["2024-01-01", f'"{value}"'] for value in values)
    (folder / "d.csv").write_text("".join(f"{delimiter.join(row)}\n" for row in rows))
    return folder / "d.csv"


def sums():
    return PrivateSums(value="a", bounds=(0, 5000), steps=STEPS, privacy=Privacy(1e12))


def total(path, **settings):
    (answer,) = run_pipeline(lambda p: p | ReadEvents(path, time="t", **settings) | sums())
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
    with pytest.raises(Exception, match=r"`a` has text .* could have a decimal.*types="):
        total(write(tmp_path, values, delimiter))


@pytest.mark.parametrize(("mark", "expected"), [(",", 1236.5), (".", 1.234 + 7.5)])
def test_a_stated_mark_reads_each_row_by_itself(tmp_path, mark, expected):
    path = write(tmp_path, ["1.234", "2,5", "7.5"])
    assert total(path, decimal=mark, types={"a": "number"}) == pytest.approx(expected, abs=0.02)


def test_the_refusal_follows_text_through_other_transforms_but_not_a_users_own_reading(tmp_path):
    def through(step):
        read = ReadEvents(write(tmp_path, ["1.234"]), time="t")
        return run_pipeline(lambda p: [p | read | step] | beam.Flatten() | sums())

    with pytest.raises(Exception, match="could have a decimal"):
        through(beam.Filter(bool))
    (answer,) = through(beam.Map(lambda record: {"a": int(record["a"].replace(".", ""))}))
    assert answer.estimate == pytest.approx(1234, abs=0.02)


def test_a_field_that_no_composite_reads_as_a_number_is_not_judged(tmp_path):
    path = write(tmp_path, ["1.234", "1,234"])
    assert [record["a"] for record in records(path)] == ["1.234", "1,234"]
    counts = PrivateCounts("a", ["1,234"], steps=STEPS, privacy=Privacy(1e12))
    (answer,) = run_pipeline(lambda p: p | ReadEvents(path, time="t") | counts)
    assert answer.estimate == 1


def test_a_point_in_a_file_with_commas_is_a_decimal_point(tmp_path):
    assert total(write(tmp_path, ["1.234", "2.5"], ",")) == pytest.approx(3.734, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"time_format": "%d/%m/%Y %H:%M %p"}, "`%p` needs `%I`"),
        ({"time_format": ["%d/%m/%Y", "%d/%m %H:%M"]}, "must give the year"),
        ({"decimal": ";", "types": {"a": "number"}}, "decimal"),
        ({"decimal": ","}, "which fields"),
        ({"types": {"a": "nubmer"}}, "Did you mean `number`"),
        ({"types": ["a"]}, "must map"),
        ({"types": {"b": "number"}}, "`b`"),
    ],
)
def test_a_wrong_setting_is_refused(tmp_path, settings, reason):
    with pytest.raises(FastGameError, match=reason):
        records(write(tmp_path, ["1"]), **settings)
