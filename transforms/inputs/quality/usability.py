"""Refuses a composite's input if none of it is usable, since every answer would be pure noise.

An account is a tally of some records of one input. Like the refusal, it is secret.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.packing import Format

ACCOUNTS = Format(b"acct")
# Fewer bad records than this may be bad records, and not a bad input.
ENOUGH_TO_JUDGE = 100
HINT = "hint: "
HAVE = "have the field "  # tallied for a filter's fields, since a record without one is no reject

Accounts = Mapping[str, Counter[str]]  # by input


def pack_accounts(accounts: Accounts) -> bytes:
    return ACCOUNTS.pack(json.dumps(accounts).encode())


def summed(messages: Iterable[bytes]) -> Accounts:
    accounts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for message in messages:
        for input, tally in json.loads(ACCOUNTS.view(message)[0].tobytes()).items():
            accounts[input].update(tally)
    return accounts


def under(prefix: str, tally: Mapping[str, int]) -> dict[str, int]:
    """The counts whose names begin alike, by the rest of their names."""
    return {key.removeprefix(prefix): n for key, n in tally.items() if key.startswith(prefix)}


def fault_in(tally: Counter[str], *, whole: bool) -> str | None:
    """Why an input is unusable. One that is not `whole` may yet bring other times, or a side."""
    usable, reasons = under("usable for ", tally), under("because: ", tally)
    if tally["records"] < (1 if whole else ENOUGH_TO_JUDGE):
        return None
    if not any(usable.values()) and reasons:
        return f"all are left out, most for this reason: {max(reasons, key=reasons.__getitem__)}"
    if whole and tally["usable"] == tally["long before the start"]:
        when = "long before" if tally["usable"] else "after"
        return f"all lie {when} the steps. Check `steps`, and that timestamps are in seconds"
    for feed, count in usable.items() if whole else ():
        if not count and tally[f"selected by {feed}"] >= ENOUGH_TO_JUDGE:
            return f"none counts in {feed}"
    for field, count in under(HAVE, tally).items() if whole else ():
        if not count and tally["records"] >= ENOUGH_TO_JUDGE:
            return f"none has `{field}`, which a `where` needs"
    return None


def check_accounts(accounts: Accounts, *, whole: bool) -> None:
    for input, tally in sorted(accounts.items()):
        if fault := fault_in(tally, whole=whole):
            hints = "".join(f" {hint}" for hint in sorted(under(HINT, tally)))
            raise FastGameError(f"The records of `{input}` cannot be used: {fault}.{hints}")
