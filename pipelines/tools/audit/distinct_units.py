"""Makes up the audit's cheating users for releases of the kind `distinct`.

A *greedy unit* is a made-up person who tries to add more than the noise can hide, and its *habit*
is the way it tries. Those of `greedy_units.py` send many copies of a record, which a distinct count
counts once, so they would miss a fault in its limit. These send many different values of the `of`
field, and come and go from a window. A *term* is the run of periods that the budget protects
together, and a *feed* says which fields of an input go to a release.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.pipelines.tools.audit.greedy_units import Burst, Greedy
from fastgame_beam.pipelines.tools.audit.other_keys import spread_out, variants
from fastgame_beam.pipelines.tools.audit.worst_record import Record
from fastgame_beam.transforms.planning.job_plan import Plan

_MOST_VISITS = 64
_MOST_VALUES = 2048


def distinct_habits(plan: Plan, sources: Sequence[Source], record: Record) -> list[Greedy]:
    """Returns the units to try on the releases that have `of` or a window of distinct units."""
    feeds = {feed.release: feed for source in sources for feed in source.feeds}
    releases = [
        each.release
        for each in plan.releases
        if each.release.name in feeds
        and (each.release.sketch.recounts or each.release.sketch.value_column)
    ]
    if not releases:
        return []
    on_many_keys = spread_out(plan, sources, variants(plan, sources, record))
    units: list[Greedy] = []
    for release in releases:
        # Over twice as many values as the release's noise is scaled to hide.
        count = min(math.ceil(2 * release.budget.weight) + 2, _MOST_VALUES)
        with_many_values = [
            record | {field: f"value {number}"}
            for field in feeds[release.name].values
            if field != plan.unit
            for number in range(count)
        ]
        for unit in _habits(release, plan.steps.count, with_many_values, on_many_keys or [record]):
            aim = f" (`{release.name}`)" if len(releases) > 1 else ""
            units.append(replace(unit, habit=unit.habit + aim))
    return units


def _habits(
    release: Release, horizon: int, with_many_values: list[Record], on_many_keys: list[Record]
) -> Iterator[Greedy]:
    """Yields a unit for each way to cheat one release."""
    allowance = release.budget.allowance

    def term(step: int) -> int:
        return int(allowance.term_of(allowance.periods.number(step))) if allowance else 0

    # A term shows in full only if the horizon also has the windows that follow it.
    last_visit = horizon
    if allowance and allowance.term:
        whole_terms = term(horizon - max(release.window - 1, 0) + 1)
        # The last step of the last such term. If there is none, this is 0, and the horizon is used.
        last_visit = allowance.periods.first_step(whole_terms * allowance.term) - 1 or horizon

    def units(habit: str, records: list[Record], every: int, late: int = 0) -> Iterator[Greedy]:
        """Yields a unit that sends `records` once in `every` steps, each time `late` steps late.

        Only its visits in the term of `last_visit` are protected. Both streams share the rest.
        """
        made = Greedy(habit, [], [])
        before = range(last_visit, 0, -every)[:_MOST_VISITS]
        after = range(last_visit + every, horizon + 1, every)[:_MOST_VISITS]
        for dated in sorted([*before, *after]):
            burst = Burst(records, 1, dated, min(dated + late, horizon))
            (made.bursts if term(dated) == term(last_visit) else made.shared).append(burst)
        yield made
        if made.shared and release.window:  # other terms' windows can hide what this one adds
            yield Greedy(f"{habit}, in one term only", made.bursts, [])

    if with_many_values:
        yield from units("has many values", with_many_values, 1)
    if release.window:
        records = with_many_values + on_many_keys
        yield from units("stays in every window", on_many_keys, 1)
        yield from units("lapses and returns", records, release.window + 1)
        yield from units("comes as its window closes", records, 1, release.window - 1)
