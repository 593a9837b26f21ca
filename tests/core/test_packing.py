import numpy as np
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.core.packing import Format
from fastgame_beam.core.sketches.snapshot import pack_snapshot, unpack_snapshot


def test_arrays_come_back_whatever_their_range():
    arrays = [[], [255], [-128, 127], [65535], [-1, 65535], [2**31], [-(2**63), 2**63 - 1]]
    assert [a.tolist() for a in Format(b"test").unpack(Format(b"test").pack(*arrays))] == arrays


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Format(b"test", 2).pack([1]), "Upgrade"),
        (Format(b"else").pack([1]), "damaged"),
        (Format(b"test").pack([1, 2])[:-1], "cut short"),
    ],
)
def test_foreign_records_are_refused(data, message):
    with pytest.raises(FastGameError, match=message):
        Format(b"test").unpack(data)


def test_a_snapshot_takes_about_a_byte_a_cell_and_notices_damage():
    noisy = np.random.default_rng(0).normal(0, 30, 10_000).astype(np.int64) << 3
    noisy[:2] = 2**60, -(2**40)
    data = pack_snapshot(7, noisy, 3)
    step, values = unpack_snapshot(data)
    assert (step, values.tolist()) == (7, noisy.tolist())
    assert len(data) < 10_200
    with pytest.raises(FastGameError, match="checksum"):
        unpack_snapshot(data[:500] + bytes([data[500] ^ 1]) + data[501:])
