"""Whatever one unit's records hold, no reader raises, and other units' rows are as they were."""

import random

import pytest

from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from tests.privacy.odd_records import (
    FIELDS,
    LAYOUTS,
    ODD_UNIT,
    mixed,
    odd_records,
    ordinary_records,
)
from tests.transforms.inputs.formats.event_files import faults, read_leniently, values


def check_reading(path, layout, records):
    """Others' rows are the records that were written, and the odd unit makes few faults."""
    layout.write(path, records)
    batches = read_leniently(path, FIELDS, ["absent"], time="at", **layout.settings)
    columns = [values(batches, name) for name in FIELDS]
    rows = [dict(zip(FIELDS, row, strict=True)) for row in zip(*columns, strict=True)]
    others = [record for record in records if record["user"] != ODD_UNIT]
    assert [row for row in rows if row["user"] != ODD_UNIT] == others
    assert set(values(batches, "absent")) == {None}
    assert len(faults(batches)) <= 3 and all(fault.kept for fault in faults(batches))
    return rows


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.label)
def test_one_units_records_change_no_other_row(tmp_path, layout, rounds=8):
    rng = random.Random(layout.label)
    for _ in range(rounds):
        ordinary = ordinary_records(rng, rng.choice([3, 80]))  # Arrow takes only the larger
        records = mixed(rng, ordinary, odd_records(rng, rng.choice([1, 1, 4, 20])))
        check_reading(tmp_path / layout.name, layout, records)


_ONE_OF_A_KIND = (
    "csv, minimal, header=True, None",
    "csv, all quoted, header=False, None",
    "json, lines, indent=None, ascii",
    "json, end to end, indent=None, ascii",
    "json, array, indent=1, ascii",
    "avro",
)


@pytest.mark.parametrize("label", _ONE_OF_A_KIND)
@pytest.mark.parametrize("place", [0, 70])
def test_a_record_over_the_size_limit_keeps_its_row_and_its_unit(tmp_path, label, place):
    (layout,) = (layout for layout in LAYOUTS if layout.label == label)
    records = ordinary_records(random.Random(0), 140)
    long_text = "x" * (MAX_RECORD_BYTES - 3) + '"\n' + "y" * (MAX_RECORD_BYTES // 4)
    records[place] |= {"user": ODD_UNIT, "term": long_text, "note": "\udcff"}
    rows = check_reading(tmp_path / layout.name, layout, records)
    assert (rows[place]["user"], rows[place]["at"]) == (ODD_UNIT, records[place]["at"])
