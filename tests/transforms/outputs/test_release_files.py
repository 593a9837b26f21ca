import csv
import io
import pickle

import numpy as np
import pytest

from fastgame_beam.transforms.outputs.release_files import (
    FORMATS,
    Answers,
    ReleasedStep,
    parse_rows,
)

KEYS = ["ATL", "=1+1", "-x", "@a", "007", "1e5", "'q", "603", "-5", 'a,"b"\n', "\u00e9", ""]
STEP = ReleasedStep(3, 1500_000, [Answers("r", KEYS, np.arange(12) / 3, np.ones(12))], {})


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_holds_the_same_rows_and_always_the_same_bytes(format):
    wanted = [row._asdict() | {"time": "1970-01-01T00:00:01.500Z"} for row in STEP.rows()]
    assert parse_rows(STEP.render(format), format) == wanted
    assert STEP.render(format) == STEP.render(format)


def test_csv_keys_that_a_spreadsheet_would_alter_are_marked_as_text():
    cells = [row["query"] for row in csv.DictReader(io.StringIO(STEP.render("csv").decode()))]
    assert cells[:9] == ["ATL", "'=1+1", "'-x", "'@a", "'007", "'1e5", "''q", "603", "-5"]


def test_an_answer_that_a_users_state_pickled_still_loads():
    stored = b"cfastgame_beam.transforms.answers\nAnswer\n(Vr\nVq\nI1\nNF2\nF1\nF0\nF4\ntR."
    assert pickle.loads(stored).estimate == 2
