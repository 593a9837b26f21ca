"""The job in the shape of Wikimedia's daily page views, on a few made-up visitors."""

import pytest

from benchmarks.pageviews import JOB, daily_runs
from configs.made_up import pageviews
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.attack import audit
from tests.support import KEY


@pytest.mark.slow
def test_each_day_has_its_popular_pages_a_spike_has_one_day_and_the_state_does_not_grow(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(pageviews, "SPIKE_DAY", 4)
    days = list(daily_runs(tmp_path, people=5000, days=5, noise_key=KEY))
    assert all(day.popular and day.popular <= day.published for day in days)
    assert [pageviews.SPIKE in day.published for day in days] == [False] * 3 + [True, False]
    assert days[-1].state_bytes < 1.05 * days[0].state_bytes


@pytest.mark.slow
def test_the_job_passes_its_audit():
    result = audit(read_job(JOB), 200, KEY)
    assert result.passed
    assert result.measured > 0.011
