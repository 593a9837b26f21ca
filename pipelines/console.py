"""Prints the `fastgame` command's messages and progress bar, and asks its yes-or-no questions.

Beam's own logs and Python's warnings would bury those messages, so only `--verbose` shows them.

All of it comes through `logging`. Records of the `PROGRESS` logger may carry a `share` and
`seconds_left`, which a terminal shows as a bar, or `once` for a notice that is not repeated.
"""

import io
import logging
import math
import os
import sys
import time
import warnings

PROGRESS = logging.getLogger("fastgame_beam.progress")


def _time_left(seconds: float) -> str:
    if seconds < 90:
        return f"{math.ceil(seconds)} s left"
    return f"{seconds / 60:.0f} min left" if seconds < 5400 else f"{seconds / 3600:.1f} h left"


def _progress_line(record: logging.LogRecord, width: int | None) -> str:
    """With the `width` of a terminal, a share is drawn as a bar, and the line does not wrap."""
    text = record.getMessage()
    share = getattr(record, "share", None)
    if share is None:
        return f"{text}..."[:width]
    left = getattr(record, "seconds_left", None)
    figures = f"{int(100 * share):3d}%" + ("" if left is None else f", {_time_left(left)}")
    if width is None:
        return f"{text}: {figures.lstrip()}..."
    # The bar is at most 40 columns, and leaves 22 for the brackets, the percentage and the time
    # left.
    length = max(min(width - len(text) - 22, 40), 0)
    return f"{text} [{'#' * int(length * share):-<{length}}] {figures}"[:width]


def _terminal_width() -> int:
    try:
        return (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
    except (OSError, ValueError):
        return 79


class _Console(logging.Handler):
    """Progress and warnings go to standard error, and the summary to standard output."""

    def __init__(self) -> None:
        super().__init__()
        self._progress_at: dict[str, float] = {}  # when each kind of line was last printed
        self._shown = ""  # the kind of progress line that was printed last
        self._warned: set[str] = set()

    def _show_progress(self, record: logging.LogRecord, terminal: bool) -> None:
        """Redraws the progress line on a terminal. In a log, prints each kind every 10 seconds."""
        if hasattr(record, "once"):  # a line of its own, since any command may print after it
            if record.msg not in self._warned:
                self._warned.add(record.msg)
                _clear_progress()
                print(f"{record.getMessage()}...", file=sys.stderr, flush=True)
            return
        pause = 0.05 if terminal else 10
        last = self._progress_at.get(record.msg)
        replaced = terminal and record.msg != self._shown
        if last is None or replaced or time.monotonic() - last >= pause:
            self._progress_at[record.msg] = time.monotonic()
            self._shown = record.msg
            line = _progress_line(record, _terminal_width() if terminal else None)
            print(f"\r\x1b[K{line}" if terminal else f"{line}\n", end="", file=sys.stderr)
            sys.stderr.flush()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.name.endswith(".progress"):
            self._show_progress(record, terminal=sys.stderr.isatty())
            return
        _clear_progress()
        if record.levelno < logging.WARNING:
            print(text, flush=True)
        elif text not in self._warned:
            self._warned.add(text)
            label = "Note" if record.levelno == logging.WARNING else "Error"
            print(f"{label}: {text}", file=sys.stderr, flush=True)


def _clear_progress() -> None:
    """Erases the progress line: a carriage return, and the ANSI code to clear to the line's end."""
    if sys.stderr.isatty():
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def has_terminal() -> bool:
    """Whether a person can see a question and answer it. A daemon may have no standard input."""
    return sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()


def ask_on_terminal(question: str) -> bool:
    """Asks on standard error, and returns whether the answer is yes. No answer is a no."""
    _clear_progress()
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def set_up_console(*, verbose: bool) -> None:
    """Sends the library's messages to the terminal. `verbose` lets Beam's through too."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a key that the locale lacks is spelled out
        sys.stdout.reconfigure(errors="backslashreplace")
    ours = logging.getLogger("fastgame_beam")
    ours.handlers = [_Console()]
    ours.propagate = False
    ours.setLevel(logging.INFO)
    if verbose:
        logging.basicConfig(level=logging.INFO)
    else:
        logging.getLogger().addHandler(logging.NullHandler())
        warnings.simplefilter("ignore")
