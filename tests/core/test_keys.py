import decimal
import enum
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastgame_beam.core.keys import fingerprints, key_text

Airport = enum.Enum("Airport", ["JFK"])
Colour = enum.StrEnum("Colour", {"RED": "red"})
Code = enum.IntEnum("Code", {"FLIGHT": 603})


def alone(key):
    prints, valid = fingerprints([key])
    return prints[0].tolist() if valid[0] else None


@pytest.mark.parametrize(
    "spellings",
    [
        ["603", 603, 603.0, "603.00", b"603", np.int32(603), decimal.Decimal("603.0"), Code.FLIGHT],
        ["JFK", Airport.JFK, b"JFK", np.str_("JFK")],
        ["red", Colour.RED],
        ["true", True, "TRUE", np.True_],
        ["0.1", 0.1, np.float32(0.1), decimal.Decimal("0.10")],
        ["\u00e9", "e\u0301", "\u00e9".encode()],
    ],
)
def test_spellings_of_one_key_agree_alone_and_together(spellings):
    assert {key_text(key) for key in spellings} == {spellings[0]}
    assert [alone(key) for key in spellings] == [alone(spellings[0])] * len(spellings)
    assert fingerprints(spellings)[0].tolist() == [alone(spellings[0])] * len(spellings)


def test_text_that_only_looks_like_a_number_stays_apart():
    keys = ["007", 7, "07.0", "1.10", "1.1", "", " ", "-0", 0, "7\0"]
    assert len({tuple(alone(key)) for key in keys}) == len(keys)


@pytest.mark.parametrize("value", [None, float("nan"), float("inf"), [1], {}, 10**2000])
def test_values_that_are_no_keys_are_marked(value):
    assert alone(value) is None


@settings(deadline=None, derandomize=True)
@given(
    st.lists(st.text("01.-aTRUE\0\u0301e", max_size=9), max_size=6)
    | st.lists(st.integers(-5, 10**7 + 5), max_size=6)
    | st.lists(st.integers(-(2**64), 2**64), max_size=6)
)
def test_a_fingerprint_does_not_depend_on_its_neighbours(keys):
    slow_path = fingerprints([*keys, None])[0][:-1].tolist()
    assert fingerprints(keys)[0].tolist() == slow_path == [alone(key_text(k)) for k in keys]


@pytest.mark.parametrize("text", ["", "a", "8 bytes.", "seventeen letters"])
def test_fingerprints_are_siphash_as_openssl_computes_it(text):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    command = ["openssl", "mac", "-macopt", f"hexkey:{'00' * 16}", "SIPHASH"]
    digest = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    assert fingerprints([text])[0].tobytes() == bytes.fromhex(digest)


def test_many_keys_at_once_have_the_fingerprints_that_each_has_alone():
    numbers = [(-7) ** (n % 22) + n for n in range(300)]
    texts = [f"{number}{'.0' * (number % 2)}" for number in numbers]
    expected = [alone(str(number)) for number in numbers]
    assert fingerprints(numbers)[0].tolist() == fingerprints(texts)[0].tolist() == expected
