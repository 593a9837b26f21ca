"""A job on Kafka or Pub/Sub: one streaming pipeline, with its counters in the runner's state."""

import functools
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job import Job
from fastgame_beam.pipelines.packs import write_pack
from fastgame_beam.pipelines.resume import finish, manifest_pieces
from fastgame_beam.pipelines.runner import is_embedded, new_pipeline
from fastgame_beam.pipelines.state import Commit, StateFolder
from fastgame_beam.transforms.engine import Publish, ReleaseSteps
from fastgame_beam.transforms.live_sources import DecodeEvents, DecodeQueries, ReadMessages
from fastgame_beam.transforms.output import check_no_releases
from fastgame_beam.transforms.plan import Run


def build(pipeline: Any, job: Job, run: Run) -> None:
    rejects = f"{job.state}/rejects"
    events = [
        pipeline
        | f"Read {source.label}" >> ReadMessages(source.input)
        | f"Decode {source.label}"
        >> beam.ParDo(
            DecodeEvents(source.input, source.feeds, job.plan, rejects)
        ).with_output_types(bytes)
        for source in job.sources
    ]
    inputs = {"events": events | "Events" >> beam.Flatten()}
    if job.queries:
        inputs["queries"] = (
            pipeline
            | "Read (queries)" >> ReadMessages(job.queries)
            | "Decode (queries)"
            >> beam.ParDo(DecodeQueries(job.queries, job.plan, rejects)).with_output_types(bytes)
        )
    released = inputs | "Release" >> ReleaseSteps(job.plan, run)
    _ = released["steps"] | "Publish" >> beam.ParDo(Publish(job.output))


def run_live(job: Job, before: Commit, last: int, options: PipelineOptions) -> None:
    """Publishes the manifest, then runs until step `last` is out."""
    if is_embedded(options):
        raise FastGameError("Kafka and Pub/Sub need Flink or Dataflow. See docs/deploy.md.")
    options.view_as(StandardOptions).streaming = True
    state, pipeline = StateFolder(job.state), new_pipeline(options)
    on_start = functools.partial(check_no_releases, job.output.path)
    build(pipeline, job, Run(state.key_file(before), last=last, on_start=on_start))
    manifest, pieces = manifest_pieces(job, before)
    if pieces:
        name = state.new_run(before)
        packs = [write_pack(f"{state.path}/{name}", pieces)]
        commit = replace(before, number=before.number + 1, manifest=manifest, run=name, packs=packs)
        state.commit(commit)
        finish(job, commit)
    pipeline.run().wait_until_finish()
