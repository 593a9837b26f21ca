"""What reading 50,000 discovered keys costs: `python -m benchmarks.many_keys`."""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet

from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.tools.report.page import report_page

KEYS, STEPS = 50_000, 100
JOB = f"""
input: {{path: events.parquet, time: time}}
steps: {{start: 1970-01-01T00:00:00Z, every: 1d, count: {STEPS}}}
privacy: {{rho: 2}}
releases: {{found: {{kind: counts, key: key, keys: discover}}}}
output: out
"""


def main() -> None:
    """Every key is published from the first step."""
    logging.disable()
    keys = np.arange(KEYS).repeat(30)
    times = pyarrow.array(np.zeros_like(keys), pyarrow.timestamp("us", "UTC"))
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), f"{name}/out"
        table = pyarrow.table({"time": times, "key": keys})
        pyarrow.parquet.write_table(table, folder / "events.parquet")
        (folder / "job.yaml").write_text(JOB)
        run_job(read_job(folder / "job.yaml"))
        print(f"{len(Published(out).ask('found')):,} keys at each of {STEPS} steps")
        for label, read in (
            ("top 10", lambda: Published(out).top("found")),
            ("report", lambda: report_page(out)),
        ):
            start = time.process_time()
            read()
            print(f"{label}: {time.process_time() - start:.2f} CPU seconds")


if __name__ == "__main__":
    main()
