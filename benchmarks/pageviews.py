"""Runs the job of daily page views once a day, on made-up data: `python -m benchmarks.pageviews`.

For each day it prints the size of the state, and the share of the pages with over 200 visitors that
were published. Those pages are counted by Arrow, before any limit on a visitor.
"""

import argparse
import json
import logging
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from configs.made_up import pageviews
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job

JOB = Path(__file__).parent.parent / "configs/made_up/pageviews.yaml"
KEY = ["country", "project", "page"]
POPULAR = 200  # visitors


class Day(NamedTuple):
    """One day's run. `keys` counts all that occurred; `popular` and `published` list some."""

    views: int
    keys: int
    popular: set[tuple[str, ...]]
    published: set[tuple[str, ...]]
    state_bytes: int
    cpu_seconds: float


def daily_runs(
    folder: Path, people: int, days: int, noise_key: bytes | None = None
) -> Iterator[Day]:
    """Writes each day's views under `folder`, and runs the job up to that day's end."""
    (folder / "configs/made_up").mkdir(parents=True)
    file = Path(shutil.copy(JOB, folder / "configs/made_up"))
    for day in range(1, days + 1):
        views = pageviews.views_of_day(day, people, seed=0)
        pageviews.write_day(folder / "demo/pageviews", views, day)
        start = time.process_time()
        job = read_job(file)
        run_job(job, until=job.plan.steps.end(day), noise_key=noise_key)
        seconds = time.process_time() - start

        latest = max(folder.glob("demo/pageviews-out/releases/*"))
        rows = map(json.loads, latest.read_text().splitlines())
        published = {tuple(json.loads(row["query"])) for row in rows}
        state = [path for path in folder.glob("demo/pageviews-out-state/**/*") if path.is_file()]
        state_bytes = sum(path.stat().st_size for path in state)
        yield Day(len(views), *_keys_and_popular(views), published, state_bytes, seconds)


def _keys_and_popular(views: pa.Table) -> tuple[int, set[tuple[str, ...]]]:
    by_key = views.group_by(KEY, use_threads=False).aggregate([("visitor", "count_distinct")])
    popular = by_key.filter(pc.field("visitor_count_distinct") > POPULAR)
    return len(by_key), set(zip(*(popular[field].to_pylist() for field in KEY), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--views", type=int, default=5_000_000, help="a day")
    parser.add_argument("--days", type=int, default=30)
    given = parser.parse_args()
    logging.disable()
    people = given.views // pageviews.VIEWS_A_VISITOR
    print("day      views       keys  popular    found  published  state bytes  CPU s  spike")
    with tempfile.TemporaryDirectory() as folder:
        for number, day in enumerate(daily_runs(Path(folder), people, given.days), 1):
            found = len(day.popular & day.published) / max(len(day.popular), 1)
            print(
                f"{number:3} {day.views:10,} {day.keys:10,} {len(day.popular):8,} {found:8.2%} "
                f"{len(day.published):10,} {day.state_bytes:12,} {day.cpu_seconds:6.1f}  "
                f"{'yes' if pageviews.SPIKE in day.published else 'no'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
