"""Finds that none of a composite's input is usable, so that its answers would be pure noise.

A composite is one of the library's Beam transforms, which has no launcher to inspect its input. So
the workers that read records send counts, as `Account`s, to the clock: the stage that starts each
step's release. It keeps their sum in Beam state and judges it before each release. Accounts are
secret, and have nothing to do with the privacy budget.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from fastgame_beam.core.packing import Format
from fastgame_beam.transforms.inputs.events.tally import FeedTally, Rejection, Tally
from fastgame_beam.transforms.inputs.quality.crowd import CROWD
from fastgame_beam.transforms.inputs.quality.stop_rule import Problem
from fastgame_beam.transforms.plain_data import from_json, to_json

ACCOUNTS = Format(b"acct", 2)


@dataclass
class Account:
    """What is known of some records of one input.

    Attributes:
        filtered_fields: For each field of a `where`, how many records have it. One that lacks it is
            not rejected, so the tally would not show a misspelt name.
        unstamped: How many have no Beam timestamp, where they need one.
        hints: Sentences on what went wrong in reading them, such as a function that raised.
    """

    tally: Tally = field(default_factory=Tally)
    filtered_fields: Counter[str] = field(default_factory=Counter)
    unstamped: int = 0
    hints: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Account") -> None:
        self.tally.add(other.tally)
        self.filtered_fields.update(other.filtered_fields)
        self.unstamped += other.unstamped
        self.hints.update(other.hints)

    def essence(self) -> list[int]:
        """The counts, reduced to what `account_problems` can tell apart.

        Sizes are capped at `CROWD`, and the rest become zero or not. So the result changes only a
        bounded number of times, however many records come.
        """
        tally, feeds = self.tally, self.tally.feeds.values()
        sizes = [tally.records, *(feed.selected for feed in feeds)]
        zero_or_not = [
            self.unstamped,
            tally.in_time - tally.long_before_start,
            *(feed.usable for feed in feeds),
            *self.filtered_fields.values(),
        ]
        return [min(size, CROWD) for size in sizes] + [count > 0 for count in zero_or_not]


Accounts = dict[str, Account]  # by the name of the input


def pack_accounts(accounts: Accounts) -> bytes:
    return ACCOUNTS.pack(to_json(accounts))


def summed(messages: Iterable[bytes]) -> Accounts:
    """The sum of packed accounts, of either format version."""
    total: Accounts = {}
    for message in messages:
        data = ACCOUNTS.view(message)[0].tobytes()
        if data.startswith(b"{"):  # version 2 is a list of pairs
            accounts = {name: _from_version_1(counts) for name, counts in json.loads(data).items()}
        else:
            accounts = from_json(Accounts, data)
        for name, account in accounts.items():
            total.setdefault(name, Account()).add(account)
    return total


def _from_version_1(counts: dict[str, int]) -> Account:
    """Version 1 named each count by a phrase."""

    def under(prefix: str) -> Counter[str]:
        names = (name for name in counts if name.startswith(prefix))
        return Counter({name.removeprefix(prefix): counts[name] for name in names})

    tally = Tally(
        records=counts.get("records", 0),
        in_time=counts.get("usable", 0),
        long_before_start=counts.get("long before the start", 0),
    )
    for reason, count in under("because: ").items():
        cause, _, feed = reason.partition(", so left out of ")
        tally.rejections[Rejection(cause, feed or None)] = count
    for feed, usable in under("usable for ").items():
        tally.feeds[feed] = FeedTally(under("selected by ")[feed], usable)
    return Account(tally, under("have the field "), hints=under("hint: "))


def account_problems(accounts: Accounts, *, whole: bool) -> Iterator[Problem]:
    """Yields a problem for each input that seems unusable.

    `whole` says that no more records will come: the input is bounded, or the last step is due. One
    record can begin or end such a problem, so it must not stop a job that has published: the stop
    would reveal that record.
    """
    for name, account in sorted(accounts.items()):
        if fault := _fault_in(account, whole):
            hints = "".join(f" {hint}" for hint in sorted(account.hints))
            yield Problem(f"The records of `{name}` cannot be used: {fault}.{hints}", doubtful=True)


def _fault_in(account: Account, whole: bool) -> str | None:
    """The first reason why an input is unusable, in words, or None.

    Missing timestamps always count. An input that may still grow is otherwise judged only from
    `CROWD` (100) records on, and only on whether all are rejected. A `whole` one is also checked
    for times that all miss the steps, a feed (one statistic's part of the input) with nothing
    usable, and a filter's field that no record has.
    """
    tally = account.tally
    if account.unstamped:
        return (
            "some have no timestamps. Name their event time with `time=`, or stamp them with "
            "`beam.window.TimestampedValue`"
        )
    if tally.records < (1 if whole else CROWD):
        return None
    if tally.rejections and not any(feed.usable for feed in tally.feeds.values()):
        return f"all are left out, most for this reason: {tally.rejections.most_common(1)[0][0]}"
    if not whole:
        return None
    if tally.in_time == tally.long_before_start:
        when = "long before" if tally.in_time else "after"
        return f"all lie {when} the steps. Check `steps`, and that timestamps are in seconds"
    for label, feed in tally.feeds.items():
        if feed.selected >= CROWD and not feed.usable:
            return f"none counts in {label}"
    for name, count in account.filtered_fields.items():
        if tally.records >= CROWD and not count:
            return f"none has `{name}`, which a `where` needs"
    return None
