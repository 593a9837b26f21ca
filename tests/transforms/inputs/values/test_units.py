import random
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from fastgame_beam.core.keys import fingerprints
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Table, Unreadable, normalised
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.units import unit_fingerprints, unit_text

ID = uuid.UUID("0f2b8c1e-9a4d-4e6f-8b7a-1c2d3e4f5a6b")
PEOPLE = [
    [ID, str(ID), str(ID).upper(), ID.hex, ID.bytes, f"{{{ID}}}", ID.urn, rf"\x{ID.hex}"],
    [100000, 1e5, "100000", "1e+05", "1.0E5", "1e5", "100000.0", "+100000", "0100000", " 100000 "],
    [Decimal("7.00"), "007", b"7", {"long": 7}],
    ["Ann@Example.org", "ann@example.org ", b"ANN@EXAMPLE.ORG"],
    ["507F1F77BCF86CD799439011", {"$oid": "507f1f77bcf86cd799439011"}],
    ["Zoe\u0308", "Zo\u00eb", "Zo\u00eb".encode()],
    ["aB3x"],
    ["Ab3x"],
    ["12e4"],
    [120000],
    ["0e12"],
    ["0e13"],
    [-7, "-07"],
    [2**53 + 1, str(2**53 + 1)],
    [2**53],
]


def batch(column, **settings):
    return Batch(Table({"u": column}, np.arange(len(column)), str), Input(**settings), "test")


def units(column, **settings):
    words, known = batch(column, **settings).units("u")
    return [bytes(each) if ok else None for each, ok in zip(words, known, strict=True)]


def test_each_person_is_one_unit_in_every_spelling_and_no_two_are_merged():
    found = [set(units(spellings) + [units([one])[0] for one in spellings]) for spellings in PEOPLE]
    assert [len(each) for each in found] == [1] * len(PEOPLE)
    assert len(set.union(*found) - {None}) == len(PEOPLE)


@pytest.mark.parametrize(
    ("array", "same"),
    [
        (pa.array([ID.bytes], pa.binary(16)), ID),
        (pa.array([ID.bytes], pa.uuid()), ID),
        (pa.array([str(ID).upper()]).dictionary_encode(), ID),
        (pa.array([100000], pa.uint32()), "1e+05"),
        (pa.array([1e5], pa.float32()), "1e+05"),
        (pa.array([1e-5]), "0.00001"),
        (pa.array([Decimal("100000.00")]), "1e+05"),
    ],
)
def test_a_typed_column_gives_the_unit_that_text_does(array, same):
    assert units(normalised(array)) == units([str(same)])


def test_the_kernel_follows_the_plain_rule():
    rng = random.Random(0)
    pieces = [*"0000119eE.-+@aFxX {}:\\\t\u00e9", "0x", ".0", "urn:uuid:", "True", "0" * 16]
    pieces += [
        str(ID),
        str(ID).upper(),
        ID.hex[:15].upper(),
        "URN:UUID:",
        "e+05",
        ID.hex[:8],
        ID.hex[8:],
    ]
    pieces.append(str(uuid.UUID(int=0)))
    texts = ["".join(rng.choices(pieces, k=rng.randint(0, 5))) for _ in range(40_000)]
    words, known = unit_fingerprints(pa.array([None, *texts, None])[1:])
    expected, valid = fingerprints([*map(unit_text, texts), None], as_written=True)
    wrong = (known != valid) | (valid & (words != expected).any(axis=1))
    assert [texts[row] for row in np.flatnonzero(wrong)] == []


@pytest.mark.parametrize("kind", [list, pa.array])
def test_empty_text_and_missing_ids_are_no_unit(kind):
    ids = ["", "  ", None, "NULL", "undefined", "a"]
    assert [bool(unit) for unit in units(kind(ids))] == [False] * 4 + [True] * 2
    stated = units(kind(ids), missing=("undefined",))
    assert [bool(unit) for unit in stated] == [False, False, False, True, False, True]


def test_a_value_that_could_not_be_read_is_no_unit():
    assert units([Unreadable("too long"), [1], float("nan")]) == [None] * 3


def test_a_job_of_the_first_edition_keeps_every_fingerprint():
    ids = [one for spellings in PEOPLE for one in spellings] + ["", "NULL"]
    assert units(ids, edition=1) == [*map(bytes, fingerprints(ids)[0])]


@pytest.mark.parametrize("edition", [1, 2])
def test_settings_that_may_change_in_a_running_job_move_no_unit(edition):
    ids = pa.array(["17.0", "True", None])
    changed = units(ids, edition=edition, types=(("u", "text"),), null_as=(("u", "x"),))
    assert changed == units(ids, edition=edition)


@pytest.mark.parametrize("kind", [list, pa.array])
def test_a_join_matches_uuids_in_any_spelling_and_no_other_keys(kind):
    def keys(values, **settings):
        return [*map(bytes, batch(kind(values), **settings).join_keys("u")[0])]

    (usual,) = map(bytes, fingerprints([ID])[0])
    assert keys([str(ID).upper(), str(ID)]) == [usual] * 2
    assert keys([ID.bytes]) == keys([ID.hex]) == keys([f"{{{ID}}}".upper()]) == [usual]
    others = ["007", "7", "A@b", "a@b", "X" * 40, "sixteen letters!", ID.urn]
    assert keys(others) == [*map(bytes, fingerprints([*others[:-1], ID])[0])]
    assert keys([str(ID).upper()], edition=1) != [usual]
    assert keys([str(ID).upper()], types=(("u", "text"),)) != [usual]


@pytest.mark.parametrize("reading", ["units", "join_keys", "keys"])
@pytest.mark.parametrize("missing", [None, ("undefined", "7", "")])
def test_no_id_changes_how_another_is_read(reading, missing):
    texts = [one for spellings in PEOPLE for one in spellings if isinstance(one, str)]
    texts += ["", " ", "7", " undefined", f"{ID}\n", f" {ID}", "x" * 16, "\x1f7", "17.0", None]
    raw = [ID.bytes, b" " + ID.bytes[1:], b"\xff", *(text and text.encode() for text in texts)]
    raw = [b"" if value == "" else value for value in raw]
    numbers = [7.0, 1e5, 0.5, -0.0, 1e300, float("nan"), None]
    rng = random.Random(0)

    def read(column):
        words, known = getattr(batch(column, missing=missing), reading)("u")
        return [bytes(each) if ok else None for each, ok in zip(words, known, strict=True)]

    for pool, type in ((texts, pa.string()), (raw, pa.binary()), (numbers, pa.float64())):
        alone = [read([value])[0] for value in pool]
        assert alone == [read(pa.array([value], type))[0] for value in pool]
        for size in (2, 2, 2, 3, 3, 5, len(pool)):
            chosen = rng.sample(range(len(pool)), size)
            values, expected = [pool[i] for i in chosen], [alone[i] for i in chosen]
            assert read(pa.array(values, type)) == read(values) == expected
            assert read([*values, {"odd": 1}])[:-1] == expected


@pytest.mark.parametrize(
    "rounded",
    [
        pa.array([1234567890123456789.0, 7.0]),
        [1234567890123456789.0, 7],
        pa.array(["1.2345678901234568e+18", "7"]),
        pa.array(["9007199254740994.0", "7.0"]),
    ],
    ids=["floats", "python", "exponent", "point"],
)
def test_an_id_that_a_float_has_rounded_opens_no_second_account(rounded):
    assert batch(rounded).units("u")[1].tolist() == [False, True]
