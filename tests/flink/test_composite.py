"""`PrivateReleases` in a pipeline of one's own, on Flink."""

import time

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from fastgame_beam.pipelines.runs.runner import new_pipeline
from tests.flink.support import JOB_SERVER, rest, running_jobs
from tests.transforms import job_twin

pytestmark = pytest.mark.flink


@pytest.mark.parametrize(("unit", "streaming"), [("max_events", False), ("allowance", True)])
def test_it_publishes_what_the_job_file_does(tmp_path, unit, streaming):
    live = ["--streaming", "--checkpointing_interval=1000"] * streaming
    options = PipelineOptions(["--runner=PortableRunner", *JOB_SERVER, *live])
    pipeline = new_pipeline(options)  # Beam's own pool mixes up two task managers' workers
    records = pipeline | beam.Create(job_twin.events())
    records.is_bounded = not streaming
    _ = records | job_twin.composite(tmp_path, unit).with_secret_rejects()
    result = pipeline.run()
    if streaming:  # a job that takes checkpoints outlives its input
        last, deadline = tmp_path / "out/releases/step-000006.jsonl", time.monotonic() + 180
        while not last.exists() and time.monotonic() < deadline:
            time.sleep(0.2)
        for job in running_jobs():
            rest(f"jobs/{job}", method="PATCH")
        while running_jobs() and time.monotonic() < deadline + 60:
            time.sleep(0.2)
    else:
        result.wait_until_finish()
    assert job_twin.published(tmp_path / "out") == job_twin.from_job_file(tmp_path / "job", unit)
