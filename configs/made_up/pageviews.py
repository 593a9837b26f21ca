"""Makes up the views of an encyclopaedia's pages, for the job `pageviews.yaml` beside this file.

A few pages have most of the views, and most are seen once or twice a day. Some visitors read far
more than the ten pages a day that the job counts. One page is read on a single day, by a crowd.
"""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

START = datetime(2024, 1, 1, tzinfo=UTC)
VIEWS_A_VISITOR = 4  # on average
SPIKE = ("US", "en.wikipedia", "Sudden_news")
SPIKE_DAY = 25  # counted from 1, as steps are
_SPIKE_VISITORS = 500
_PAGES = 1_000_000
_PROJECT_BY_COUNTRY = {
    "US": "en.wikipedia",
    "JP": "ja.wikipedia",
    "DE": "de.wikipedia",
    "GB": "en.wikipedia",
    "IN": "en.wikipedia",
    "FR": "fr.wikipedia",
    "IT": "it.wikipedia",
    "BR": "pt.wikipedia",
}
_DAY_MICROS = 86_400_000_000


def write(folder: Path, people: int, days: int, seed: int) -> None:
    """Writes one Parquet file a day to `folder`, with the views of so many visitors each."""
    for day in range(1, days + 1):
        write_day(folder, views_of_day(day, people, seed), day)


def write_day(folder: Path, views: pa.Table, day: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(views, folder / f"{START + timedelta(days=day - 1):%Y-%m-%d}.parquet")


def views_of_day(day: int, people: int, seed: int) -> pa.Table:
    """Returns a day's views. The same visitors come every day, each from their own country."""
    countries = pa.array(_PROJECT_BY_COUNTRY.keys())
    projects = pa.array(_PROJECT_BY_COUNTRY.values())
    homes = _ranks(np.random.default_rng(seed), len(countries), people)
    random = np.random.default_rng([seed, day])
    visitors = np.arange(people).repeat(random.geometric(1 / VIEWS_A_VISITOR, people))
    ranks, pages = np.unique(_ranks(random, _PAGES, len(visitors)), return_inverse=True)
    titles = [f"Page_{rank}" for rank in ranks.tolist()]

    if day == SPIKE_DAY:
        crowd = np.flatnonzero(homes == 0)[:_SPIKE_VISITORS]
        visitors = np.append(visitors, crowd)
        pages = np.append(pages, np.full(len(crowd), len(titles)))
        titles.append(SPIKE[2])

    midnight = int(START.timestamp()) * 10**6 + (day - 1) * _DAY_MICROS
    times = midnight + random.integers(_DAY_MICROS, size=len(visitors))
    order = np.argsort(times)
    visitors = visitors[order]
    return pa.table(
        {
            "time": pa.array(times[order], pa.timestamp("us", "UTC")),
            "visitor": visitors,
            "country": countries.take(homes[visitors]),
            "project": projects.take(homes[visitors]),
            "page": pa.array(titles).take(pages[order]),
        }
    )


def _ranks(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Draws ranks from 0 to `count - 1`, with chances that fall about as Zipf's law has it."""
    return ((count + 1) ** random.random(size)).astype(np.int64) - 1
