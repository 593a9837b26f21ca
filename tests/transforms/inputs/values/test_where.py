import itertools
import json
import math
import random

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.where import Between, Not, OneOf, Where
from fastgame_beam.transforms.settings.filters import read_where
from fastgame_beam.transforms.settings.python_values import as_setting

VALUES = [
    1,
    1.0,
    "1",
    "1.00",
    b"1",
    "01",
    2,
    2.5,
    "2,5",
    "2.50",
    "2.500",
    "t",
    True,
    "True",
    "é",
    "\udcc3\udca9",
    0,
    -0.0,
]


def test_values_compare_as_keys_and_ranges_are_half_open():
    batch = Batch.from_columns(
        {"k": [603, "603.0", "007", 7, None], "n": [0, 1, "2", None, 1]}, [0] * 5
    )
    one_of, between = {"k": OneOf.of(["603", "007"])}, {"n": Between(1, 2)}
    assert Where().mask(batch).tolist() == [True] * 5
    assert Where.of(one_of).mask(batch).tolist() == [True, True, True, False, False]
    assert Where.of(between).mask(batch).tolist() == [False, True, False, False, True]
    assert Where.of(one_of | between).mask(batch).tolist() == [False, True, False, False, False]


def test_filters_that_exclude_each_other_share_no_record():
    rng = random.Random(0)
    rows = list(itertools.product([*VALUES, None, math.nan, 1.5, 3], repeat=2))
    batch = Batch.from_columns(
        {"a": [a for a, _ in rows], "b": [b for _, b in rows]}, [0] * len(rows)
    )

    def condition():
        return Not(positive()) if rng.random() < 0.3 else positive()

    def positive():
        if rng.random() < 0.5:
            values = rng.sample(VALUES, rng.randint(1, 3))
            return OneOf.of(values, [str(value) for value in values if rng.random() < 0.5])
        return Between(*sorted(rng.sample([-math.inf, 0, 1, 2, 2.5, math.inf], 2)))

    proofs = 0
    for _ in range(3000):
        left, right = (
            Where.of({field: condition() for field in rng.sample("ab", rng.randint(0, 2))})
            for _ in "lr"
        )
        assert left.excludes(right) == right.excludes(left)
        if left.excludes(right):
            proofs += 1
            assert not (left.mask(batch) & right.mask(batch)).any()
    assert proofs > 200


def test_equal_filters_have_one_description():
    one = Where.of({"b": OneOf.of([2, "1.0", 1]), "a": Between(max=5)})
    other = Where.of({"a": Between(max=5.0), "b": OneOf.of(["1", "2"])})
    assert {one} == {other}
    assert json.dumps(one.describe()) == '{"a": {"max": 5.0}, "b": ["1", "2"]}'


def test_a_value_without_quotes_also_matches_the_other_spellings_of_its_type():
    values = [2.5, "2.5", "2.50", "2.500", "02.5", True, "t", "Y", 1, "f", None]
    batch = Batch.from_columns({"x": values}, [0] * len(values))

    def kept(text, *, quoted=False):
        mask = OneOf.of([text], [] if quoted else [text]).mask(batch, "x")
        return list(itertools.compress(values, mask))

    assert kept("2.5") == [2.5, "2.5", "2.50", "2.500"]
    assert kept("2.50") == [2.5, "2.50"]
    assert kept("2.5", quoted=True) == [2.5, "2.5"]
    assert kept("true") == [True, "t", "Y", 1]
    assert kept("t") == ["t"]


def where(conditions):
    return read_where(as_setting(conditions, "where", "the test"))


def test_not_keeps_the_other_values_and_no_null():
    batch = Batch.from_columns({"k": ["a", "undefined", None, 5, 50]}, [0] * 5)
    assert where({"k": {"not": ["undefined", 5]}}).mask(batch).tolist() == [1, 0, 0, 0, 1]
    assert where({"k": {"not": {"max": 10}}}).mask(batch).tolist() == [0, 0, 0, 0, 1]
    assert where({"k": {"not": "a"}}).describe() == {"k": {"not": ["a"]}}


def test_a_filter_and_its_negation_are_disjoint_and_two_negations_are_not():
    for inner in (["a", 2.5], {"min": 0, "max": 1}, {"min": "2024-01-01"}):
        positive, negative = where({"k": inner}), where({"k": {"not": inner}})
        assert positive.excludes(negative)
        assert negative.excludes(positive)
    assert not where({"k": {"not": "a"}}).excludes(where({"k": {"not": "b"}}))
    assert not where({"k": {"not": "2.5"}}).excludes(where({"k": 2.5}))  # both hold for "2.50"


def test_not_above_its_field_is_refused_with_the_right_form():
    with pytest.raises(FastGameError, match=r"user: \{not:"):
        where({"not": {"user": "undefined"}})
