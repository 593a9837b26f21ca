"""Makes up visits to places, for `mobility.yaml`. `make_up_data.py` calls `write`.

Two countries each have three states, and each state has four counties. People mostly stay in their
home county. Weekends empty the workplaces and fill the parks, and from day 15 many stay at home.
"""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

FIRST_DAY = np.datetime64("2020-03-02")  # a Monday
FIRST_DAY_AT_HOME = 15
COUNTIES = np.array([f"{c}{s}-{n}" for c in "AB" for s in range(1, 4) for n in range(1, 5)])
# By category: a person's mean visits on a working day, and the factors for a weekend and for
# staying at home.
CATEGORIES = {
    "retail": (0.5, 1.4, 0.3),
    "grocery": (0.4, 1.2, 0.9),
    "parks": (0.1, 3.0, 1.2),
    "transit": (0.6, 0.5, 0.2),
    "workplaces": (0.8, 0.2, 0.4),
}
_AWAY = 0.05  # the share of visits that are in a random county


def write(folder: Path, people: int, days: int, seed: int) -> None:
    """Writes a file for each day, with a row for each visit."""
    random = np.random.default_rng(seed)
    sizes = 1 / np.arange(1, len(COUNTIES) + 1) ** 0.7
    homes = random.choice(len(COUNTIES), people, p=random.permutation(sizes / sizes.sum()))
    activity = random.gamma(4, 1 / 4, people)
    usual, weekend, at_home = np.array([*CATEGORIES.values()]).T
    for day in range(days):
        rates = usual * (weekend if day % 7 >= 5 else 1)
        if day + 1 >= FIRST_DAY_AT_HOME:
            rates = rates * at_home
        visits = random.poisson(np.outer(activity, rates))
        person, category = np.divmod(np.repeat(np.arange(visits.size), visits.ravel()), len(rates))
        elsewhere = random.integers(len(COUNTIES), size=len(person))
        county = COUNTIES[np.where(random.random(len(person)) < _AWAY, elsewhere, homes[person])]
        seconds = random.integers(6 * 3600, 23 * 3600, len(person)).astype("timedelta64[s]")
        table = {
            "time": pa.array(FIRST_DAY + day + seconds, pa.timestamp("s", "UTC")),
            "person": person,
            "category": np.array([*CATEGORIES])[category],
            "country": county.astype("U1"),  # a county's name begins with its country and state
            "state": county.astype("U2"),
            "county": county,
        }
        parquet.write_table(pa.table(table), folder / f"{FIRST_DAY + day}.parquet")
