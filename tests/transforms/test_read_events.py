"""`ReadEvents` and a composite read a file as a job does, or refuse it."""

import apache_beam as beam
import pytest
from apache_beam.testing import test_stream

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.transforms import PrivateCounts, PrivateJoinSize, PrivateSums, ReadEvents, Steps
from fastgame_beam.transforms.inputs.formats.text import text_parts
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(("mark", "expected"), [(",", 1236.5), (".", 1.234 + 7.5)])
def test_a_stated_mark_reads_each_row_by_itself(tmp_path, mark, expected):
    path = write(tmp_path, ["1.234", "2,5", "7.5"])
    assert total(path, decimal=mark, types={"a": "number"}) == pytest.approx(expected, abs=0.02)


def through(path, step):
    read = ReadEvents(path, time="t")
    (answer,) = run_pipeline(lambda p: [p | read | step] | beam.Flatten() | sums())
    return answer.estimate


@pytest.mark.parametrize(
    "step", [beam.Filter(bool), beam.Reshuffle(), beam.WindowInto(beam.window.FixedWindows(9))]
)
def test_the_refusal_follows_text_through_transforms_that_cannot_change_it(tmp_path, step):
    with pytest.raises(Exception, match="could have a decimal"):
        through(write(tmp_path, ["1.234"]), "Own label" >> step)


def test_text_that_the_user_may_have_rewritten_is_read_with_a_warning(tmp_path, caplog):
    step = beam.Map(lambda record: {"a": record["a"].replace(",", ".")})
    assert through(write(tmp_path, ["1,25"]), step) == pytest.approx(1.25, abs=0.02)
    assert "could have a decimal" not in caplog.text
    assert through(write(tmp_path, ["1,250"]), step) == pytest.approx(1.25, abs=0.02)
    assert "could have a decimal" in caplog.text


def test_no_record_of_a_stream_stops_it(tmp_path):
    def build(pipeline):
        stream = test_stream.TestStream().add_elements(
            [beam.window.TimestampedValue({"a": "1,234"}, 1.7e9)]
        )
        live = pipeline | stream.advance_watermark_to_infinity()
        stored = pipeline | ReadEvents(write(tmp_path, ["2"], ","), time="t")
        return (live, stored) | beam.Flatten() | sums()

    (answer,) = run_pipeline(build, streaming=True)
    assert answer.estimate == pytest.approx(2, abs=0.02)


def test_no_record_of_a_file_stops_a_stream_beside_it(tmp_path):
    def build(pipeline):
        live = pipeline | test_stream.TestStream().advance_watermark_to_infinity()
        stored = pipeline | ReadEvents(write(tmp_path, ["1.000"]), time="t")
        join = PrivateJoinSize("t", "t", sign="a", steps=STEPS, privacy=Privacy(1))
        return {"left": stored, "right": live} | join

    assert len(run_pipeline(build, streaming=True)) == 1


def test_text_of_json_is_not_refused_for_a_csv_file_beside_it(tmp_path):
    write(tmp_path, ["2"])
    (tmp_path / "e.jsonl").write_text('{"t": "2024-01-01", "a": "1.234"}\n')
    assert total(tmp_path) == pytest.approx(3.234, abs=0.02)


def test_a_large_text_file_is_judged_as_a_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(text_parts, "PART_BYTES", 10_000)
    (path := tmp_path / "a.csv").write_text(
        "t,a\n" + "2024-01-01,1\n" * 3000 + "never again,1\n" * 2000
    )
    assert len(records(path, quoting="none", max_rejected=0.5)) == 3000


@pytest.mark.slow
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
