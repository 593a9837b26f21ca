"""A composite that can use none of its input must fail, and not publish pure noise."""

import json
from typing import NamedTuple

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.core.packing import Format
from fastgame_beam.transforms import Output, PrivateCounts, PrivateJoinSize, Steps, Unit
from fastgame_beam.transforms.inputs.quality import usability
from tests.support import run_pipeline, stamped
from tests.transforms.twins import EXACT, at, series

RECORDS = [(1, {"key": "a"}), (11, {"key": "a"})]


class Place(NamedTuple):
    city: str


class Visit(NamedTuple):
    key: str
    place: Place

    @property
    def upper(self):
        return self.key.upper()


@pytest.mark.parametrize(
    ("key", "more", "reason"),
    [
        ("kye", {}, "`kye` raised KeyError"),
        (lambda record: 1 / 0, {}, "raised ZeroDivisionError"),
        (lambda record: (record["key"], 1), {}, "no key in"),
        ("key", {"unit": Unit("usr", 1)}, "no unit in `usr`"),
        ("key", {"steps": Steps("1960-01-01", "1d", 3)}, "after the steps"),
        ("key", {"steps": Steps("2020-01-01", "1d", 3)}, "long before the steps"),
    ],
)
def test_it_is_refused_with_the_reason_and_nothing_is_published(tmp_path, key, more, reason):
    counts = PrivateCounts(key, ["a"], output=Output(tmp_path / "out"), **EXACT | more)
    with pytest.raises(Exception, match=reason):
        run_pipeline(lambda p: stamped(p, RECORDS) | counts)
    assert not (tmp_path / "out").exists()


def test_records_that_a_grouping_stamped_are_refused_unless_there_is_one_step():
    def build(pipeline, steps):
        keys = stamped(pipeline, [(1, "a"), (2, "a")]) | beam.Distinct()
        return keys | PrivateCounts(str, ["a"], steps=steps, privacy=Privacy(1e12))

    with pytest.raises(Exception, match="end of the global window"):
        run_pipeline(lambda p: build(p, EXACT["steps"]))
    assert series(run_pipeline(lambda p: build(p, Steps("1970-01-01", "1d", 1)))) == [1]


def test_a_misspelt_side_of_a_join_is_refused():
    with pytest.raises(Exception, match="`kye` raised"):
        run_pipeline(lambda p: stamped(p, RECORDS * 50) | PrivateJoinSize("key", "kye", **EXACT))


def test_a_stream_of_many_unusable_records_is_refused_before_its_first_step():
    stream = Stream().add_elements([at(1)] * 100).advance_watermark_to(10)
    stream.add_elements([at(200, kye="a")])
    with pytest.raises(Exception, match="`kye` raised"):
        run_pipeline(lambda p: p | stream | PrivateCounts("kye", ["a"], **EXACT), streaming=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("odd", "warning"),
    [
        ([at(11, None)] * 300, "all are left out"),
        ([beam.window.TimestampedValue({"key": "a"}, MIN_TIMESTAMP)], "no timestamps"),
    ],
)
def test_a_stream_that_has_published_only_warns(caplog, odd, warning):
    stream = Stream().advance_watermark_to(10).add_elements(odd).advance_watermark_to(30)
    stream.add_elements([at(31)]).advance_watermark_to_infinity()
    counts = PrivateCounts("key", ["a"], **EXACT)
    assert series(run_pipeline(lambda p: p | stream | counts, streaming=True))[-1] == 1
    assert warning in caplog.text


def test_an_account_of_format_1_adds_up_with_a_new_one():
    phrases = {
        "records": 60,
        "rejected": 60,
        "usable": 60,
        "because: no key in `k`, so left out of r": 60,
        "selected by r": 60,
        "usable for r": 0,
        "have the field shop": 60,
        "hint: Reading `k` raised KeyError.": 1,
    }
    old = Format(b"acct").pack(json.dumps({"events": phrases}).encode())
    assert not [*usability.account_problems(usability.summed([old]), whole=False)]
    both = usability.summed([old, usability.pack_accounts(usability.summed([old]))])
    (problem,) = usability.account_problems(both, whole=False)
    assert problem.message.endswith("so left out of r. Reading `k` raised KeyError.")
    assert both["events"].tally.feed("r").selected == 120
    assert both["events"].filtered_fields == {"shop": 120}


@pytest.mark.slow
def test_odd_records_among_good_ones_stop_nothing():
    counts = PrivateCounts("key", ["a"], **EXACT)
    odd = [(1, {}), (1, 7), (1, {"key": (1, 2)}), (1e12, {"key": "a"})]
    assert series(run_pipeline(lambda p: stamped(p, odd + RECORDS) | counts))[:2] == [1, 2]

    stream = Stream().add_elements([at(1, None)]).advance_watermark_to(10).add_elements([at(11)])
    stream.add_elements([at(12, None)] * 300).advance_watermark_to_infinity()
    assert series(run_pipeline(lambda p: p | stream | counts, streaming=True)) == [0] + [1] * 11


@pytest.mark.parametrize(
    ("make", "field", "hint"),
    [
        (lambda key: beam.Row(key=str(key)), "kye", "key"),
        (Visit, "kye", "key"),
        (Visit, "place.cty", "city"),
    ],
)
def test_a_field_that_the_schema_lacks_is_refused_as_the_graph_is_built(make, field, hint):
    typed = beam.Map(make) if make is not Visit else beam.Map(str).with_output_types(Visit)
    with pytest.raises(FastGameError, match=f"Did you mean `{hint}`"):
        run_pipeline(
            lambda p: p | beam.Create(["a"]) | typed | PrivateCounts(field, ["a"], **EXACT)
        )


@pytest.mark.slow
def test_a_property_is_a_field_too():
    def build(pipeline):
        visits = stamped(pipeline, [(1, "a")]) | beam.Map(
            lambda key: Visit(key, Place("x"))
        ).with_output_types(Visit)
        return visits | PrivateCounts("upper", ["A"], unit=Unit("place.city", 1), **EXACT)

    assert series(run_pipeline(build), "A") == [1] * 12
