"""`PrivateReleases` on Prism. Its job has every kind, discovered keys, and each sort of unit."""

import apache_beam as beam
import pytest

from tests.support import run_pipeline
from tests.transforms import job_twin

pytestmark = pytest.mark.prism


@pytest.mark.parametrize("unit", job_twin.UNITS)
def test_it_publishes_what_the_job_file_does(tmp_path, unit):
    def build(pipeline):
        records = pipeline | beam.Create([*job_twin.events(), {"time": "soon"}])
        results = records | job_twin.composite(tmp_path, unit).with_secret_rejects()
        return results["secret_rejects"]

    rejects = run_pipeline(build, prism=True)
    assert job_twin.published(tmp_path / "out") == job_twin.from_job_file(tmp_path / "job", unit)
    assert ({"time": "soon"}, "no usable time") in rejects
    assert len(rejects) == 1 + sum(event["side"] is None for event in job_twin.events())
