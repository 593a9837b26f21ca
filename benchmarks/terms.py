"""What a renewing budget does to the share of events that is kept, and to the accounts' size.

Run it with `python -m benchmarks.terms`. It drives the real accounts in memory, week by week, over
three terms. No noise is drawn, since noise plays no part in which events are kept.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.flights import flights
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.events import Events
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.allowance import Account, Allowances
from fastgame_beam.core.privacy.allowance_schedule import Allowance
from fastgame_beam.core.steps import Steps

TERMS = 3


class Stream(NamedTuple):
    """For each event: its week from 0, its unit and its key."""

    weeks: Ints
    units: Ints
    keys: Ints


class Outcome(NamedTuple):
    """For each week: the share of events that was kept, and the bytes of all accounts."""

    kept: Floats
    state_bytes: Ints

    def largest_jump(self, term: int) -> float:
        """Returns the largest change in the kept share where a term begins, in points."""
        changes = np.diff(self.kept)[term - 1 :: term]
        return float(100 * changes[np.abs(changes).argmax()])


def flight_years(key: str) -> Stream:
    """Returns the planes' first 52 weeks of 2013, three times over."""
    data = flights().select(["time_hour", "tailnum", key]).to_pandas().dropna()
    weeks = ((data.time_hour - pd.Timestamp("2013-01-01", tz="UTC")).dt.days // 7).to_numpy()
    year = [each[weeks < 52] for each in (data.tailnum.factorize()[0], data[key].factorize()[0])]
    all_weeks = np.concatenate([weeks[weeks < 52] + 52 * term for term in range(TERMS)])
    return Stream(all_weeks, *(np.tile(column, TERMS) for column in year))


def made_up_users(users: int, weeks: int, mean_stay: float = 26, seed: int = 0) -> Stream:
    """Returns the events on 5 keys of so many users, each of whom is replaced when they leave.

    A user's rate is log-normal, with a median of one event a week.
    """
    random = np.random.default_rng(seed)
    ids = np.arange(users)
    rates = random.lognormal(0, 1, users)
    by_week = []
    for week in range(weeks):
        leaves = random.random(users) < 1 / mean_stay
        ids = ids + users * leaves
        rates = np.where(leaves, random.lognormal(0, 1, users), rates)
        units = np.repeat(ids, random.poisson(rates))
        by_week.append([np.full_like(units, week), units, random.integers(5, size=len(units))])
    return Stream(*map(np.concatenate, zip(*by_week, strict=True)))


def rare_customers(customers: int, weeks: int, seed: int = 0) -> Stream:
    """Returns the events on one key of customers who each buy about twice a year."""
    random = np.random.default_rng(seed)
    rates = random.lognormal(-3.3, 0.7, customers)
    by_week = [np.repeat(np.arange(customers), random.poisson(rates)) for _ in range(weeks)]
    units = np.concatenate(by_week)
    return Stream(np.repeat(np.arange(weeks), [*map(len, by_week)]), units, np.zeros_like(units))


def bound(stream: Stream, allowance: float, term: int) -> Outcome:
    """Applies a weekly allowance with terms of so many weeks."""
    weeks = TERMS * term
    steps = Steps("1970-01-01", "7d", weeks)
    rule = Allowance(allowance, Periods.even(1, weeks), term).with_head_start(cuts_events=False)
    limit = Allowances(steps, [Account(rule, keys_apart=True)])
    kept = []
    state_bytes = []
    for week in range(weeks):
        rows = np.flatnonzero(stream.weeks == week)
        ones = np.ones_like(rows)
        units = fingerprints(stream.units[rows])[0].view(np.int64)
        updates = np.column_stack([stream.keys[rows], ones])
        limit.add(Events(steps.end(week) + rows, ones, units, (ones,), (updates,)))
        batches = limit.admit(steps.end(week + 1), week + 1)
        kept.append(sum(len(events) for events, _ in batches) / len(rows))
        state_bytes.append(len(limit.dump(True)))
    return Outcome(np.array(kept), np.array(state_bytes))


def main() -> None:
    cases = {
        "flights by `carrier`": (flight_years("carrier"), (2, 4, 7)),
        "flights by `dest`": (flight_years("dest"), (1, 2, 2.5, 4)),
        "5,000 made-up users": (made_up_users(5000, 52 * TERMS), (1.5, 3, 6)),
        "50,000 made-up customers": (rare_customers(50_000, 52 * TERMS), (0.7,)),
    }
    print("| data | allowance | kept | jump, in points | largest state in each term, kB |")
    print("|---|---|---|---|---|")
    for name, (stream, allowances) in cases.items():
        for allowance in allowances:
            outcome = bound(stream, allowance, 52)
            sizes = outcome.state_bytes.reshape(TERMS, -1).max(axis=1) // 1000
            print(
                f"| {name} | {allowance} | {outcome.kept.mean():.1%} | "
                f"{outcome.largest_jump(52):+.1f} | {', '.join(map(str, sizes))} |"
            )


if __name__ == "__main__":
    main()
