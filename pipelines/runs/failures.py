"""Gives a run's failures the types by which the command chooses its exit code.

A scheduler needs that code to tell a failure worth retrying (`TemporaryError`) from bad input
(`InputError`) and other *refusals*: errors that this library raises on purpose, and that would
recur. A refusal is the input's fault if it comes while the input is found, read or judged.

On Flink and Dataflow a worker's exception reaches the launching process only as the text of a stack
trace, so its type and its one sentence are read from that.
"""

import contextlib
import re
from collections.abc import Iterator

import grpc

from fastgame_beam.core.errors import FastGameError, InputError, TemporaryError
from fastgame_beam.core.settings import SettingError
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.kafka.topic import PRODUCERS_TIMES

_OURS = re.compile(r"\b(FastGame|Input)Error: (.*)")


def refusal_in(trace: str) -> str | None:
    """The message of a failure that no restart can mend, from a worker's stack trace."""
    if ours := _OURS.findall(trace):
        return str(ours[-1][1]).partition(" [while running")[0]
    # Beam's Java connector says these when a topic's kind of timestamp is not the one expected.
    if "LogAppendTimePolicy policy is enabled" in trace:
        return PRODUCERS_TIMES
    if "timestamp is not 'CREATE_TIME'" in trace:
        return "The Kafka topic has the broker's times. Use `watermark: append_time`."
    return None


def refused(message: str, trace: str) -> FastGameError:
    """Returns an error with this message, of the type that a worker's refusal had."""
    types = [name for name, _ in _OURS.findall(trace)]
    return InputError(message) if types[-1:] == ["Input"] else FastGameError(message)


def cause_in(trace: str) -> str:
    """The innermost exception of a Java or Python stack trace, or else its first line."""
    causes = re.findall(r"^(?:Caused by: )?([\w.$]+(?:Error|Exception)\b.*)", trace, re.MULTILINE)
    cause = str(causes[-1]) if causes else trace.strip().partition("\n")[0]
    return cause[:500].rstrip(".")


def failure(trace: str) -> FastGameError:
    """The error to show for a job that failed with this stack trace."""
    if refusal := refusal_in(trace):
        return refused(refusal, trace)
    return TemporaryError(f"The job failed: {cause_in(trace)}.")


@contextlib.contextmanager
def blamed_on_input() -> Iterator[None]:
    """Makes an `InputError` of each refusal raised inside, unless its type already says more."""
    try:
        yield
    except (InputError, TemporaryError, SettingError, IncompleteFileError):
        raise
    except FastGameError as error:
        raise InputError(str(error)) from error


@contextlib.contextmanager
def explained_failures() -> Iterator[None]:
    """Turns a failed pipeline, or a service that cannot be reached, into a `FastGameError`."""
    try:
        yield
    except grpc.FutureTimeoutError:
        raise TemporaryError("The job server at `--job_endpoint` does not answer.") from None
    except grpc.RpcError as error:
        if error.code() != grpc.StatusCode.UNAVAILABLE:
            raise
        raise TemporaryError(
            f"The job server or `kafka.expansion_service` does not answer: {error.details()}."
        ) from None
    except RuntimeError as error:
        if not (failed := re.match(r"Pipeline \S+ failed in state \w+: ", str(error))):
            raise
        raise failure(str(error)[failed.end() :]) from error
