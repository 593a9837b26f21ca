"""Turns the way a command ended into an exit code and, under `--json`, one printed object.

A scheduler needs to tell a passing fault, which is worth a retry, from a wrong job file or bad
input, which need a person.

An error is classified here by its type alone. `runs/failures.py` gives that type to the errors of
the phase in which a run reads its input, so that no single `raise` has to know whose fault it is.
"""

import contextlib
import errno
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

JSON_VERSION = 1
SECRET = "These figures are exact and NOT private. Keep them secret."
EXIT_CODES = {"job": 1, "usage": 2, "input": 3, "temporary": 4, "internal": 5, "interrupted": 130}
# A path or a permission that is wrong stays wrong. Other errors of the system may pass.
_WRONG_PATH = (
    errno.ENOENT,
    errno.ENOTDIR,
    errno.EISDIR,
    errno.EEXIST,
    errno.ENAMETOOLONG,
    errno.ELOOP,
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
)


@dataclass(frozen=True)
class Failure:
    """Why a command failed. `kind` is a key of `EXIT_CODES`."""

    kind: str
    message: str

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.kind]


def classify(error: BaseException) -> Failure:
    """Says whether the job, the input or a passing fault is to blame for an exception."""
    # Importing `core` loads numba, which `--help` does not need.
    from fastgame_beam.core.errors import FastGameError, InputError, TemporaryError

    if isinstance(error, KeyboardInterrupt):
        return Failure("interrupted", "Interrupted. It is safe to run again.")
    cause: BaseException | None = error
    while cause and not isinstance(cause, FastGameError | OSError):  # Beam wraps our errors
        cause = cause.__cause__ or cause.__context__
    if cause is None:
        return Failure("internal", f"{type(error).__name__}: {error}")
    # Beam appends " [while running 'STAGE']" to a message.
    message = str(cause).partition(" [while running")[0]
    if isinstance(cause, OSError):
        kind = "job" if cause.errno in _WRONG_PATH else "temporary"
        return Failure(kind, f"{message}. Mend that and run again: nothing is lost.")
    if isinstance(cause, TemporaryError):
        return Failure("temporary", message)
    return Failure("input" if isinstance(cause, InputError) else "job", message)


def print_json(fields: dict[str, Any], failure: Failure | None) -> None:
    """Prints a command's one JSON object, on one line."""
    head = {
        "format_version": JSON_VERSION,
        "secret": SECRET,
        "exit_code": failure.exit_code if failure else 0,
        "error": asdict(failure) if failure else None,
    }
    print(json.dumps(head | fields), flush=True)


@contextlib.contextmanager
def json_output(wanted: bool) -> Iterator[dict[str, Any]]:
    """Yields a dict for the command to fill, which is printed when it ends, even in failure.

    Meanwhile all other output goes to standard error. Unless JSON is `wanted`, this does nothing.
    """
    fields: dict[str, Any] = {}
    if not wanted:
        yield fields
        return
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield fields
    except (Exception, KeyboardInterrupt) as error:
        print_json(fields, classify(error))
        raise
    print_json(fields, None)
