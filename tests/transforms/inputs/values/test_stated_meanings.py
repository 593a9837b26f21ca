"""What `missing`, `null_as`, `types` and the steps' zone make of a field, in any format."""

import math
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.steps import instant
from fastgame_beam.transforms.inputs.events.feed_keys import key_texts
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Table, Unreadable
from fastgame_beam.transforms.inputs.values.key_types import number_hint
from fastgame_beam.transforms.inputs.values.spec import USUAL_MISSING, Input

both_kinds = pytest.mark.parametrize("kind", [list, pa.array])


def batch(column, other=None, **settings):
    table = Table({"v": column, "w": other or column}, np.arange(len(column)), str)
    return Batch(table, Input(**settings), "test")


def keys(batch, key="v"):
    texts, places, known = key_texts(batch, key)
    found = [texts[place] if ok else None for place, ok in zip(places, known, strict=True)]
    if key == "v":
        assert (batch.keys(key)[0] == fingerprints(found, as_written=True)[0])[known].all()
    return found


@both_kinds
def test_a_stated_missing_works_on_text_bytes_and_numbers(kind):
    missing = ("undefined", "-999")
    assert keys(batch(kind([" undefined", "a"]), missing=missing)) == [None, "a"]
    assert keys(batch(kind([b"undefined", b"a"]), missing=missing)) == [None, "a"]
    for numbers in ([-999, 3], [-999.0, 3.0]):
        np.testing.assert_equal(batch(kind(numbers), missing=missing).numbers("v"), [math.nan, 3])


def test_the_default_missing_leaves_typed_formats_their_keys():
    assert keys(batch(["", "NULL"])) == ["", "NULL"]
    assert keys(batch(["", "NULL"], missing=USUAL_MISSING)) == [None, None]


def test_missing_never_hides_a_deletion():
    assert batch([-1, 1], sign="v", missing=("-1",)).signs().tolist() == [-1, 1]


@both_kinds
def test_null_as_gives_a_null_a_key_alone_and_as_a_part(kind):
    filled = batch(kind(["a", None, "?"]), ["x", "y", None], null_as=(("v", ""),), missing=("?",))
    assert keys(filled) == ["a", "", ""]
    assert keys(filled, ("w", "v")) == ['["x","a"]', '["y",""]', None]


def test_null_as_fills_no_value_that_is_there_but_unusable():
    odd = batch(
        [Unreadable("too long"), "x", None], null_as=(("v", "0"),), types=(("v", "number"),)
    )
    assert keys(odd) == [None, None, "0"]


@both_kinds
def test_text_is_kept_as_written_but_not_in_a_job_of_the_first_edition(kind):
    written, types = ["17.0", "17", "17.00", "True", "e\u0301"], (("v", "text"),)
    assert keys(batch(kind(written[:4]), types=types)) == written[:4]
    assert keys(batch(kind(written), types=types)) == [*written[:4], "\u00e9"]
    assert keys(batch(kind(written[:2]), types=types), ("v", "w")) == [
        '["17.0","17"]',
        '["17","17"]',
    ]
    assert keys(batch(kind(written[:4]), types=types, edition=1)) == ["17", "17", "17", "true"]


def test_the_hint_for_a_boolean_names_the_type_that_reads_it():
    assert "`types: {v: boolean}`" in number_hint("v", True)
    for column in (pa.array([True, False, None]), ["t", "No", "maybe"]):
        assert np.isnan(batch(column).numbers("v")).all()
        np.testing.assert_equal(
            batch(column, types=(("v", "boolean"),)).numbers("v"), [1, 0, np.nan]
        )


@pytest.mark.parametrize("length", [timedelta(seconds=90.5), timedelta(2, 5), timedelta(hours=-1)])
def test_durations_are_read_as_their_writers_meant_them(length):
    pandas = pytest.importorskip("pandas").Timedelta(length)
    written = [length, str(length), str(pandas)]
    written += [pandas.isoformat()] if length > timedelta() else ["-PT1H", "-1h", "-01:00:00"]
    for column in (written, pa.array([length], pa.duration("ns")), pa.array(written[1:])):
        minutes = batch(column, types=(("v", "minutes"),)).numbers("v")
        np.testing.assert_allclose(minutes, length.total_seconds() / 60)
    assert all("`types: {v: seconds}`" in number_hint("v", value) for value in written)


def test_text_that_is_no_clear_duration_is_not_one():
    odd = ["1:30", "P", "PT", "P1M", "", "5 kg", "5ms"]
    assert np.isnan(batch(odd, types=(("v", "seconds"),)).numbers("v")).all()
    assert not any(number_hint("v", value) for value in odd)


@pytest.mark.parametrize(
    ("column", "settings"),
    [
        (["2024-03-01", "1 Mar 2024", date(2024, 3, 1)], {}),
        (pa.array([date(2024, 3, 1)]), {}),
        (pa.array([20240301]), {"time_format": "%Y%m%d"}),
        (["45352"], {"time_unit": "excel"}),
    ],
)
def test_a_date_begins_in_the_steps_zone(column, settings):
    settings |= {"time": "v", "date_timezone": "America/New_York"}
    dates = batch(column, **settings)
    assert set(dates.times()[0]) == {instant("2024-03-01T05:00Z")}
    assert dates.zone_notice is None
    assert set(batch(column, edition=1, **settings).times()[0]) == {instant("2024-03-01T00:00Z")}


@pytest.mark.parametrize(
    "column",
    [
        ["2024-03-01 00:00:00"],
        ["1 Mar 2024 0:00"],
        [datetime(2024, 3, 1)],
        pa.array([datetime(2024, 3, 1)]),
    ],
)
def test_a_time_with_no_zone_is_in_the_inputs_and_says_so(column):
    times = batch(column, time="v", date_timezone="America/New_York")
    assert times.times()[0].tolist() == [instant("2024-03-01T00:00Z")]
    assert "read in UTC" in times.zone_notice
    assert "`input.timezone`" in times.zone_notice


def test_times_that_name_their_zone_bring_no_notice():
    times = batch(["2024-03-01T00:00:00Z", "1 Mar 2024 0:00 CET", 5], time="v", time_unit="s")
    assert times.times()[1].all()
    assert times.zone_notice is None


@pytest.mark.parametrize(
    ("text", "pattern", "meant"),
    [
        ("2024-02-29T24:00:00Z", None, "2024-03-01T00:00Z"),
        ("2024-12-31 24:00", None, "2024-12-31T23:00Z"),
        ("2024-03-31T24:00:00.000", None, "2024-03-31T22:00Z"),
        ("2024-03-01T24:00:00-05:00", None, "2024-03-02T05:00Z"),
        ("20240301T240000Z", None, "2024-03-02T00:00Z"),
        ("01/02/2024 24:00", "%d/%m/%Y %H:%M", "2024-02-01T23:00Z"),
        ("2024-03-01T24:00:01Z", None, None),
        ("2024-03-01T24:00:00.5Z", None, None),
        ("2024-03-01T24:30Z", None, None),
        ("9999-12-31T24:00:00Z", None, None),
    ],
)
def test_hour_24_is_the_midnight_that_ends_a_day(text, pattern, meant):
    times, valid = batch([text], time="v", time_format=pattern, timezone="Europe/Berlin").times()
    assert (times[0] if valid[0] else None) == (meant and instant(meant))
