"""Turns the stack trace of a pipeline that failed on Flink or Dataflow into one sentence.

A worker's exception reaches the launching process only as text, so its type is read from that.
"""

import contextlib
import re
from collections.abc import Iterator

import grpc

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.kafka.topic import PRODUCERS_TIMES


def refusal_in(trace: str) -> str | None:
    """The message of a failure that no restart can mend, from a worker's stack trace."""
    if ours := re.findall(r"FastGameError: (.*)", trace):
        return str(ours[-1]).partition(" [while running")[0]
    if "LogAppendTimePolicy policy is enabled" in trace:
        return PRODUCERS_TIMES
    if "timestamp is not 'CREATE_TIME'" in trace:
        return "The Kafka topic has the broker's times. Use `watermark: append_time`."
    return None


def cause_in(trace: str) -> str:
    """The innermost exception of a Java or Python stack trace, or else its first line."""
    causes = re.findall(r"^(?:Caused by: )?([\w.$]+(?:Error|Exception)\b.*)", trace, re.MULTILINE)
    cause = str(causes[-1]) if causes else trace.strip().partition("\n")[0]
    return cause[:500].rstrip(".")


def failure(trace: str) -> FastGameError:
    """The error to show for a job that failed with this stack trace."""
    return FastGameError(refusal_in(trace) or f"The job failed: {cause_in(trace)}.")


@contextlib.contextmanager
def explained_failures() -> Iterator[None]:
    """Turns a failed pipeline, or a service that cannot be reached, into a `FastGameError`."""
    try:
        yield
    except grpc.FutureTimeoutError:
        raise FastGameError("The job server at `--job_endpoint` does not answer.") from None
    except grpc.RpcError as error:
        if error.code() != grpc.StatusCode.UNAVAILABLE:
            raise
        raise FastGameError(
            f"The job server or `kafka.expansion_service` does not answer: {error.details()}."
        ) from None
    except RuntimeError as error:
        if not (failed := re.match(r"Pipeline \S+ failed in state \w+: ", str(error))):
            raise
        raise failure(str(error)[failed.end() :]) from error
