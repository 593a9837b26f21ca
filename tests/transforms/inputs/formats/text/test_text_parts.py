"""Where a text file is cut depends on the length of every record, so it must change no reading."""

import gzip
import random

import pytest

from fastgame_beam.transforms.inputs.formats.files import split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.formats.text import text_parts
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.transforms.inputs.formats.event_files import faults, read, values

ODD = [
    "",
    "# note",
    "n\tkey\tmore",
    '7\t"open\tx',
    "\ufeff8\té\tx",
    "9\tshort",
    "1\t2\t3\t4",
    "\udcff\ta\tb",
]


def text(seed, count=3000):
    pick = random.Random(seed)
    lines = [
        pick.choice(ODD) if pick.random() < seed / 50 else f"{n}\tk{n}\tx" for n in range(count)
    ]
    ends = pick.choices(["\n", "\r\n", "\r"], [50, 1, seed], k=count)
    return "Title\n\nn\tkey\tmore\n" + "".join(map(str.__add__, lines, ends)) + "0\tlast\tx\n"


def count_splits(path, **settings):
    input = Input(paths=(str(path),), **settings)
    return len(split_file(list_files(input)[0], input, ("n", "key")))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_parts_give_the_records_and_the_faults_of_the_whole(tmp_path, monkeypatch, seed):
    path, settings = tmp_path / "a.tsv", {"quoting": "none", "encoding": "utf-8"}
    path.write_bytes(("\ufeff" * (seed % 2) + text(seed)).encode(errors="surrogateescape"))

    def contents():
        batches = read(path, ["n", "key"], **settings)
        return (
            values(batches, "n"),
            values(batches, "key"),
            sorted(f.reason for f in faults(batches)),
        )

    whole = contents()
    monkeypatch.setattr(text_parts, "PART_BYTES", 2000 if seed < 3 else 40)
    assert count_splits(path, **settings) > 10
    assert contents() == whole


def test_a_fault_in_a_later_part_can_be_found_by_its_position(tmp_path, monkeypatch):
    monkeypatch.setattr(text_parts, "PART_BYTES", 5000)
    (path := tmp_path / "a.tsv").write_bytes(text(0).replace("\n2500\t", "\nodd\t\t\t").encode())
    (fault,) = faults(read(path, ["n"], quoting="none"))
    _, line, _, _, byte = fault.position.split()
    assert path.read_bytes()[int(byte) :].splitlines()[int(line) - 1].startswith(b"odd")


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (text(0).encode(), {"quoting": None}),
        (text(0).encode(), {"quoting": "backslash"}),
        (text(0).encode("utf-16"), {}),
        (text(0).encode(), {"encoding": "shift_jis"}),
        (gzip.compress(text(0).encode()), {}),
        (text(0).encode()[:-1], {}),
    ],
    ids=["quotes", "escapes", "utf-16", "stated", "gzip", "no last end"],
)
def test_other_files_are_not_cut(tmp_path, monkeypatch, data, settings):
    monkeypatch.setattr(text_parts, "PART_BYTES", 1000)
    (path := tmp_path / "a.tsv").write_bytes(data)
    assert count_splits(path, **{"quoting": "none"} | settings) == 1
