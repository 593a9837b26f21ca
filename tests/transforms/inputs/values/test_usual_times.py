import itertools
import re
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

from fastgame_beam.transforms.inputs.values import time_columns
from fastgame_beam.transforms.inputs.values.spec import Input


def test_arrow_reads_an_offset_with_no_colon_as_python_does():
    texts = [
        f"2020-12-05{clock}{sign}{hours:02d}{minutes:02d}"
        for clock in ("T16:32:14.564", " 00:00:00")
        for sign in "+-"
        for hours in range(14)
        for minutes in (0, 1, 30, 45, 59)
    ]
    times = np.zeros(len(texts), np.int64)
    time_columns.TimeReader(Input())._fill_usual_texts(pa.array(texts), times)
    epoch, micro = datetime.fromisoformat("1970-01-01T00:00Z"), timedelta(microseconds=1)
    assert times.tolist() == [(datetime.fromisoformat(text) - epoch) // micro for text in texts]
    assert times.tolist() == [time_columns.TimeReader(Input())._text(text) for text in texts]


@pytest.mark.parametrize(
    "first", ["2020-12-05T16:32:14.564+0100", "2020-12-05 16:32:14", "1607185934"]
)
def test_one_odd_text_among_many_of_a_shape_is_told_apart(first):
    pattern, count = r"(?:Z|[-+](?:0\d|1[0-3])[0-5]\d)?", time_columns._FEW + 1
    for at, odd in itertools.product(range(len(first)), "09/:TZ+"):
        other = first[:at] + odd + first[at + 1 :]
        for texts in ([first] * count + [other], [other] + [first] * count):
            found = time_columns._iso_times(pa.array(["skipped", *texts])[1:], pattern)
            assert found.tolist() == [
                bool(re.fullmatch(time_columns._ISO + pattern, t)) for t in texts
            ]
