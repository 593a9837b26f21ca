"""Decides whether a job on Kafka is a series of bounded runs or a stream, and keeps it so.

Bounded runs each end, and save their counters and offsets in the state folder. A stream keeps them
in Flink or Dataflow. Neither can use the other's, so a job that switched would lose its totals or
count events twice. The same goes for a switch between files and Kafka.
"""

from dataclasses import replace

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.state_folder import StateFolder


def in_its_mode(job: Job, *, bounded: bool, embedded: bool) -> Job:
    """Sets the job's `in_runs`, and refuses an input or a launch that does not fit its state.

    Args:
        job: as its file states it.
        bounded: whether the command line asks for bounded runs, by `--follow` or `--until`.
        embedded: whether the runner is the embedded engine, which cannot run a stream.
    """
    commit = StateFolder(job.state).latest()
    on_kafka = all(input.kafka for input in job.inputs)
    # The last run's record (`commit`) has `bookmarks`, or Kafka offsets, only if it read Kafka.
    if commit and not commit.live and bool(commit.bookmarks) != on_kafka:
        raise FastGameError(
            f"This job began on {'Kafka' if commit.bookmarks else 'files'}, and cannot tell which "
            "events of another input it has counted. Put the input back."
        )
    # Here `job.live` says that the input is Kafka or Pub/Sub, and `commit.live` that it ran as a
    # stream.
    if not job.live:
        return job
    if not on_kafka:
        if bounded:
            raise FastGameError(
                "`--follow` and `--until` are for files and Kafka. A job on Pub/Sub stays up until "
                "its last step, or until you stop it."
            )
        return job
    bounded = bounded or embedded
    if commit and commit.live and bounded:
        raise FastGameError(
            "This job began as a stream, so its counters and offsets are in Flink or Dataflow. "
            "Run it there as before, without `--until` or `--follow`."
        )
    in_runs = not commit.live if commit else bounded
    return replace(job, in_runs=in_runs)
