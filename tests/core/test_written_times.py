import json
import re
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.written_times import parse_instant
from tests.transforms.inputs.formats.event_files import read, times

INSTANT = 1_706_195_045_000_000  # 2024-01-25T15:04:05Z
HOUR = 3_600_000_000


def read_times(tmp_path, written, **settings):
    """A doubt that suggests a missing setting refuses the file, as it does in a first run."""
    (tmp_path / "a.jsonl").write_text("".join(json.dumps({"at": at}) + "\n" for at in written))
    batches = read(tmp_path / "a.jsonl", time="at", **settings)
    found = times(batches)
    for doubt in (doubt for batch in batches for doubt in batch.doubts if doubt.typical):
        raise FastGameError(doubt.message)
    return found


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-25T15:04:05Z", "2024-01-25 15:04:05", "2024-01-25t15:04:05.000000999z",
        "2024-01-25T20:34:05+05:30", "2024-01-25 10:04:05-05", "2024-01-25 16:04:05 +0100",
        "2024-01-25 15:04:05 UTC", "2024-01-25 15:04:05 +0000 UTC", "20240125T150405Z",
        "2024-01-25T16:04:05+01:00[Europe/Paris]", "2024/1/25 15:04:05,0", "25.01.2024 15:04:05",
        "1/25/2024 3:04:05 PM", "Thu, 25 Jan 2024 15:04:05 GMT", "25/Jan/2024:08:04:05 -0700",
        "January 25th, 2024 at 3:04:05 p.m.", "Thu Jan 25 15:04:05 UTC 2024",
        "2024-01-25 10:04:05 EST", "Thu Jan 25 16:04:05 CET 2024", "1/25/2024 10:04:05 AM EST",
        "Thu Jan 25 2024 16:04:05 GMT+0100 (Central European Standard Time)",
    ],
)  # fmt: skip
def test_common_spellings_give_one_instant(tmp_path, text):
    assert parse_instant(text) == INSTANT
    assert read_times(tmp_path, [text]) == [INSTANT]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "soon",
        "2024-02-30",
        "2024-01-25T25:00:00Z",
        "2024-01",
        "15:04",
        "2024-01-25 15:04 IST",
        "0000-00-00 00:00:00",
        "2024-01-25+01:00",
        "13/13/2024",
        "2024-01-25T15:04:05+24:00",
    ],
)
def test_what_is_no_time_is_invalid_in_a_file_and_refused_in_a_setting(tmp_path, text):
    assert read_times(tmp_path, [text, "2024-01-25T15:04:05Z"]) == [None, INSTANT]
    with pytest.raises(FastGameError, match="is not a time"):
        parse_instant(text)


@pytest.mark.parametrize("name", ["America/New_York", "Australia/Lord_Howe", "Pacific/Apia"])
def test_zoneless_times_follow_the_zone_through_its_changes(tmp_path, name):
    moments = [
        datetime(year, 1, 1) + timedelta(minutes=47 * i)
        for year in (1883, 2011, 2050)
        for i in range(11_184)
    ]
    expected = [
        round(moment.replace(tzinfo=ZoneInfo(name)).timestamp()) * 10**6 for moment in moments
    ]
    assert read_times(tmp_path, map(str, moments), timezone=name) == expected


def test_the_machines_zone_plays_no_part(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        found = (
            read_times(tmp_path, ["1970-01-01", "1969-12-31 23:00:00"]),
            parse_instant("1970-01-01"),
        )
    time.tzset()
    assert found == ([0, -HOUR], 0)
    assert parse_instant("1970-01-01", "-02:00") == 2 * HOUR
    with pytest.raises(FastGameError, match="not a time zone"):
        parse_instant("1970-01-01", "localtime")


def test_numbers_are_times_in_their_unit(tmp_path):
    written = [1, "2", -1.5, 0.3, "1e3", 2**63 - 1, 10**30, True, None, [1]]
    expected = [10**6, 2 * 10**6, -1_500_000, 300_000, 10**9, *[None] * 5]
    assert read_times(tmp_path, written, time_unit="s") == expected
    assert read_times(tmp_path, [-1, 2**63 - 1, -(2**63)], time_unit="ns") == [-1, None, None]


@pytest.mark.parametrize(
    ("written", "setting", "time_format"),
    [
        ([19700102], "time_unit", "%Y%m%d"),
        (["02/01/1970", "25/01/1970", "26/01/1970"], "time_format", "%d/%m/%Y"),
        (["02-Jan-70"], "time_format", "%d-%b-%y"),
    ],
)
def test_an_ambiguous_file_is_refused_until_a_setting_decides(
    tmp_path, written, setting, time_format
):
    with pytest.raises(
        FastGameError, match=rf"a\.jsonl, line 1: `{written[0]}` in `at`.*`{setting}`"
    ):
        read_times(tmp_path, written)
    assert read_times(tmp_path, written, time_format=time_format)[0] == 24 * HOUR


@pytest.mark.parametrize("odd", [12345, "01/02/2024"])
def test_one_ambiguous_record_among_sound_ones_is_only_invalid(tmp_path, odd):
    assert read_times(tmp_path, ["1970-01-01", odd]) == [0, None]


@pytest.mark.parametrize(
    ("time_format", "written"),
    [
        ("%d|%m|%Y %H:%M:%S.%f", ["01|02|1970 00:00:00", "01|02|1970 00:00:00.000000999"]),
        ("%d|%m|%Y %H:%M:%S", ["01|02|1970 00:00:00.0", "01|02|1970 01:00:00 CET"]),
        ("%d/%m/%Y", ["1/2/1970 0:00", "1.2.70", "1970-02-01T00:00:00Z", "1 Feb 1970"]),
        (("%m/%d/%Y", "%Y%m%d"), ["2/1/1970", "19700201"]),
    ],
)
def test_a_pattern_gives_the_order_and_other_spellings_are_still_read(
    tmp_path, time_format, written
):
    assert set(read_times(tmp_path, written, time_format=time_format)) == {31 * 24 * HOUR}


def test_no_spelling_is_read_against_the_patterns(tmp_path):
    assert read_times(tmp_path, ["25/01/2024"], time_format="%m/%d/%Y") == [None]
    assert read_times(tmp_path, ["2024-01-02 03:04"], time_format="%Y-%d-%m") == [None]
    with pytest.raises(FastGameError, match="fits two patterns"):
        read_times(tmp_path, ["01/02/2024"], time_format=("%m/%d/%Y", "%d/%m/%Y"))


@pytest.mark.parametrize("time_format", [None, "%Y-%m-%d %H:%M CST"])
def test_a_zones_letters_tell_the_two_sides_of_a_clock_change_apart(tmp_path, time_format):
    written = ["2024-11-03 01:30 CDT", "2024-11-03 01:30 CST", "2024-11-03 01:30 PST"]
    found = read_times(tmp_path, written, timezone="America/Chicago", time_format=time_format)
    assert found == [parse_instant(f"2024-11-03T0{hour}:30Z") for hour in (6, 7, 9)]


def test_letters_with_several_meanings_need_the_zone(tmp_path):
    with pytest.raises(FastGameError, match=r"zone CST.*`timezone`"):
        read_times(tmp_path, ["2024-01-25 23:04:05 CST"])
    assert read_times(tmp_path, ["2024-01-25 23:04:05 CST"], timezone="Asia/Shanghai") == [INSTANT]


def test_a_spreadsheets_days_are_on_the_wall_clock(tmp_path):
    found = read_times(
        tmp_path, [25569, "45316.66950231481", 5], time_unit="excel", timezone="+01:00"
    )
    assert found == [-HOUR, INSTANT, None]


@pytest.mark.parametrize(
    "text", ["1/7/2024 2:45", "1.7.2024", "1-7-2024 2:45:10", "1/7/2024, 2:45 PM", "1/7/2024 2 pm"]
)
def test_the_suggested_patterns_fit_the_time_that_was_refused(tmp_path, text):
    with pytest.raises(FastGameError, match="could be swapped") as refusal:
        read_times(tmp_path, [text])
    patterns = re.findall("`(%.*?)`", str(refusal.value))
    assert [datetime.strptime(text, pattern).month for pattern in patterns] == [7, 1]
