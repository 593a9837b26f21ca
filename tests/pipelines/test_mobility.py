"""The example job in the shape of the mobility reports, run small on its made-up data."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from tests.support import KEY, ROOT

LEVELS = {"countries": "country", "states": "state", "counties": "county"}


@pytest.mark.slow
def test_daily_visitors_are_published_at_three_levels_within_their_error(tmp_path):
    configs = shutil.copytree(ROOT / "configs", tmp_path / "configs")
    data = tmp_path / "demo/mobility"
    small = ["--people", "3000", "--days", "3"]
    subprocess.run(
        [sys.executable, configs / "make_up_data.py", "mobility", data, *small], check=True
    )
    job = read_job(configs / "made_up/mobility.yaml")
    run_job(job, (), until=job.plan.steps.end(3), noise_key=KEY)

    visits = pd.read_parquet(data)
    visits["step"] = visits.time.dt.day - 1
    files = sorted(tmp_path.glob("demo/mobility-out/releases/*.jsonl"))
    rows = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    assert len(rows) == 3 * 5 * (2 + 6 + 24)
    for release, level in LEVELS.items():
        truth = visits.groupby(["step", level, "category"]).person.nunique()
        errors = [
            (row["estimate"] - truth.get((row["step"], *json.loads(row["query"])), 0))
            / row["stddev"]
            for row in rows
            if row["release"] == release
        ]
        assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.3
