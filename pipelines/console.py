"""What the command prints while it runs: our own messages, and none of Beam's."""

import io
import logging
import sys
import time
import warnings

from fastgame_beam.core.prose import number, table  # noqa: F401

PROGRESS = logging.getLogger("fastgame_beam.progress")


class _Console(logging.Handler):
    """Progress and warnings go to standard error, and the summary to standard output."""

    def __init__(self) -> None:
        super().__init__()
        self._progress_at = float("-inf")
        self._progress_kind = ""
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text, terminal = record.getMessage(), sys.stderr.isatty()
        if record.name.endswith(".progress"):
            recent = time.monotonic() - self._progress_at < (0.1 if terminal else 10)
            if not (recent and record.msg == self._progress_kind):
                self._progress_at, self._progress_kind = time.monotonic(), record.msg
                print(
                    f"\r\x1b[K{text}..." if terminal else f"{text}...\n",
                    end="",
                    file=sys.stderr,
                    flush=True,
                )
            return
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        if record.levelno < logging.WARNING:
            print(text, flush=True)
        elif text not in self._warned:
            self._warned.add(text)
            label = "Note" if record.levelno == logging.WARNING else "Error"
            print(f"{label}: {text}", file=sys.stderr, flush=True)


def set_up_console(*, verbose: bool) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a key that the locale lacks is spelled out
        sys.stdout.reconfigure(errors="backslashreplace")
    ours = logging.getLogger("fastgame_beam")
    ours.handlers, ours.propagate = [_Console()], False
    ours.setLevel(logging.INFO)
    if verbose:
        logging.basicConfig(level=logging.INFO)
    else:
        logging.getLogger().addHandler(logging.NullHandler())
        warnings.simplefilter("ignore")
