"""What the command prints while it runs: our own messages, and none of Beam's."""

import io
import logging
import sys
import time
import warnings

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


def table(header: list[str], rows: list[list[object]]) -> str:
    """Columns of text, with numbers rounded for the eye and set to the right."""
    texts = [
        header,
        *([number(v) if isinstance(v, int | float) else str(v) for v in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    right = [any(isinstance(row[i], int | float) for row in rows) for i in range(len(header))]
    return "\n".join(
        "  ".join(
            text.rjust(width) if numeric else text.ljust(width)
            for text, width, numeric in zip(line, widths, right, strict=True)
        ).rstrip()
        for line in texts
    )


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
