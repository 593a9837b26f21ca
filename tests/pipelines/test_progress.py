import sys
from types import SimpleNamespace

import numba
import pytest

from fastgame_beam.core.compiled import COMPILING, mix
from fastgame_beam.pipelines.console import set_up_console
from fastgame_beam.transforms import progress


@pytest.mark.parametrize(
    ("terminal", "shown"),
    [
        (True, f"\r\x1b[KReading [{'#' * 10}{'-' * 30}]  25%, 60 s left"),
        (False, "25%, 60 s left...\n"),
    ],
)
def test_the_share_done_and_the_time_left_are_shown(capsys, monkeypatch, terminal, shown):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr("fastgame_beam.pipelines.console.time", clock)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    set_up_console(verbose=True)
    reading = progress.Progress("Reading", 400)
    for now, work in ((100, 0), (120, 100)):  # noqa: B007
        reading.advance(work)
    printed = capsys.readouterr()
    assert printed.err.endswith(shown)
    assert not printed.out


def test_compiling_is_announced_once(capsys):
    set_up_console(verbose=True)
    for _ in range(2):
        numba.njit(mix.py_func)(1)
    assert capsys.readouterr().err == f"{COMPILING}...\n"


def test_compiling_a_users_own_function_is_left_alone(capsys):
    set_up_console(verbose=True)
    assert numba.njit(eval("lambda n: n + 1", {}))(1) == 2  # it has no module
    assert not capsys.readouterr().err
