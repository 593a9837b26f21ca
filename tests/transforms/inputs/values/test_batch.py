import enum
import math
import random
from datetime import date
from decimal import Decimal
from fractions import Fraction

import numpy as np

from fastgame_beam.transforms.inputs.values.batch import Batch
from tests.transforms.inputs.formats.event_files import keys, keys_of, numbers, signs, times


class Colour(enum.Enum):
    RED = 1


ODD = [
    603, 603.0, "603", b"603", Decimal("603.00"), np.int8(7), np.float32(0.5), Fraction(1, 2),
    "007", "", "a\0b", "\ud800", b"\xff", "1,234", True, Colour.RED, None, math.nan, -math.inf,
    10**5000, 2**63, Decimal("sNaN"), Decimal("1e999999"), 1j, [1], {"a": 1}, {1}, object(),
    date(2024, 1, 2), np.array([1, 2]), np.timedelta64(1, "D"), np.datetime64("NaT", "s"),
]  # fmt: skip


def batch_of(column, sign=None):
    return [Batch.from_columns({"x": column}, [0] * len(column), sign)]


def test_a_value_reads_the_same_whatever_stands_beside_it():
    rng = random.Random(0)
    for _ in range(150):
        column = rng.choices(ODD, k=rng.randrange(5))
        for convert in (keys, numbers):
            alone = [convert(batch_of([value]), "x")[0] for value in column]
            assert convert(batch_of(column), "x") == alone


def test_the_spellings_of_a_number_are_one_key_and_one_number():
    batches = batch_of(ODD[:5])
    assert keys(batches, "x") == keys_of(["603"] * 5)
    assert numbers(batches, "x") == [603] * 5


def test_only_plus_and_minus_one_are_signs():
    batches = batch_of([1, -1.0, "+1", "-1", 0, 2, 257, 0.5, math.nan, None, True], sign="x")
    assert signs(batches) == [1, -1, 1, -1, *[0] * 7]
    assert signs(batch_of([5])) == [1]


def test_a_time_beyond_the_calendar_is_invalid():
    assert times([Batch.from_columns({}, [-5, 2**63 - 1, -(10**30)])]) == [-5, None, None]
