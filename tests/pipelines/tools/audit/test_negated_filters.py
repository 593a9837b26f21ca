"""The audit's worst record gets through a filter that says what to leave out."""

import pytest

from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.worst_record import events_of, worst_record
from tests.support import Project


@pytest.mark.parametrize(
    "excluded",
    [["a", "b"], {"min": 0}, {"max": 5}, {"min": "2020-01-01"}, {"max": "2020-01-01"}],
    ids=str,
)
def test_the_worst_record_counts(tmp_path, excluded):
    release = {"kind": "counts", "where": {"x": {"not": excluded}}}
    job = read_job(Project(tmp_path, releases={"all": release}).file)
    record, sources = worst_record(job.plan, job.sources)
    events = events_of(job.plan, sources, [record], [job.plan.steps.start_micros])
    assert events.counts[0].tolist() == [1]
