"""The flights by week, and the rank error of a weekly median air time.

`kinds.py` and `peer_median.py` share these. They need nothing of fastgame-beam, so that the peer
can run in an environment of its own.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from benchmarks.flights import flights

START = "2013-01-01T00:00:00Z"
WEEKS = 52
ORIGINS = ["EWR", "JFK", "LGA"]
AIR_TIME = (0, 700)  # bounds, in minutes


def weekly_flights() -> pd.DataFrame:
    """Returns the flights that have a plane, each with its week from 1 as `step`."""
    data = flights().select(["time_hour", "tailnum", "origin", "air_time"]).to_pandas()
    data["step"] = (data.time_hour - pd.Timestamp(START)).dt.days // 7 + 1
    return data[data.tailnum.notna() & (data.step <= WEEKS)]


def rank_error(
    data: pd.DataFrame, cells: Iterable[tuple[int, str]], medians: Iterable[float]
) -> float:
    """Returns how far from a half, on average, the share of flights below a median is.

    Each median is for one cell: a week and an origin. Flights that tie with it count as half.
    """
    times = {
        cell: group.to_numpy() for cell, group in data.dropna().groupby(["step", "origin"]).air_time
    }
    ranks = [
        (np.mean(times[cell] < median) + np.mean(times[cell] <= median)) / 2
        for cell, median in zip(cells, medians, strict=True)
    ]
    return float(np.mean(np.abs(np.array(ranks) - 0.5)))
