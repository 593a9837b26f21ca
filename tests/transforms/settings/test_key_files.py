import gzip

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.settings.key_files import keys_in_file


def keys(tmp_path, text, fields, edition=2):
    (path := tmp_path / "keys.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return keys_in_file(path, fields, edition)


@pytest.mark.parametrize(
    "text",
    [
        "Shop,City\nb,Köln\nd,c\n",
        "city;shop\r\nKöln;b\r\nc;d",
        "sep=:\ncity:shop\nKöln:b\nc:d\n",
        'Shops by city\n\n note , city , shop \nx, Köln , "b"\n\n, c,d\n',
        "city   shop\nKöln   b\nc      d\n",
        "city\tshop\nKöln\tb\nc\td\n".encode("utf-16"),
        gzip.compress("\ufeffcity,shop\nKöln,b\nc,d\n".encode()),
        "Köln,b\nc,d\nKöln,b\n",
        "Köln; b\nc; d\n",
    ],
    ids=range(9),
)
def test_usual_layouts_give_the_same_keys(tmp_path, text):
    assert keys(tmp_path, text, ("city", "shop")) == [["Köln", "b"], ["c", "d"]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("shop\nnorth \n south\n", ["north", "south"]),
        ("Shop,city\nDE,Bonn\nDE,Kiel\nFR,Lyon\n", ["DE", "FR"]),
        ("NULL\n#1\n# 2\nNA\n007", ["NULL", "#1", "# 2", "NA", "007"]),
        ("a\nb\nSHOP\nc\n", ["a", "b", "SHOP", "c"]),
        ('"a,b"\nc;d\ne\n', ["a,b", "c;d", "e"]),
        ("a\rb\r", ["a", "b"]),
        ("".join(f"k{n}\n" for n in range(300)), [f"k{n}" for n in range(300)]),
    ],
    ids=range(7),
)
def test_a_key_of_one_field_is_each_distinct_cell(tmp_path, text, expected):
    assert keys(tmp_path, text, ("shop",)) == expected


@pytest.mark.parametrize(
    ("text", "fields", "cause"),
    [
        ("Shop,Town\nb,a\n", ("city", "shop"), "no columns named `city`.*Shop, Town"),
        ("code;name\n1;a\n", ("shop",), "more columns.*header that names shop"),
        ("city,shop,n\na,b,1\nc\n", ("city", "shop"), "line 3"),
        ("n,city,shop\n1,a,b\n2,c\n", ("city", "shop"), "lacks a cell at line 3"),
        ("city\nKöln\n".encode("cp1252"), ("city",), "line 2.*Save it as UTF-8"),
        ('city\n"a\nb\n', ("city",), "not closed"),
    ],
    ids=range(6),
)
def test_a_file_that_would_be_misread_is_refused(tmp_path, text, fields, cause):
    with pytest.raises(FastGameError, match=rf"keys\.csv.*{cause}"):
        keys(tmp_path, text, fields)


def test_a_job_of_the_first_edition_keeps_its_keys(tmp_path):
    assert keys(tmp_path, "Shop\nnorth \n", ("shop",), edition=1) == ["Shop", "north "]
