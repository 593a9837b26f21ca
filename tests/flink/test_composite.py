"""`PrivateReleases` in a pipeline of one's own, on Flink."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from tests.flink.support import JOB_SERVER
from tests.transforms import job_twin

pytestmark = pytest.mark.flink


@pytest.mark.parametrize(("unit", "streaming"), [("max_events", False), ("allowance", True)])
def test_it_publishes_what_the_job_file_does(tmp_path, unit, streaming):
    live = ["--streaming", "--checkpointing_interval=1000"] * streaming
    options = PipelineOptions(["--runner=PortableRunner", *JOB_SERVER, *live])
    with beam.Pipeline(options=options) as pipeline:
        records = pipeline | beam.Create(job_twin.events())
        records.is_bounded = not streaming
        _ = records | job_twin.composite(tmp_path, unit).with_secret_rejects()
    assert job_twin.published(tmp_path / "out") == job_twin.from_job_file(tmp_path / "job", unit)
