"""Windows of distinct units, through a job's own contribution bounding, against plain sets."""

import random
from collections import Counter

import numpy as np
import pytest

from fastgame_beam.core.events import Events
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms.inputs.events.unit_accounts import unit_limit
from tests.support import START, Project, during

STEPS = 24
WINDOW = 5
AMPLE = [
    {"max_events": 1000},
    {"allowance": 100},
    {"allowance": 100, "per": "2d"},
    {"allowance": 100, "per": "2d", "protect": "period"},
    {"allowance": 100, "per": "2d", "protect": "6d"},
]


def plan_of(folder, unit, **more):
    release = {"kind": "distinct", "key": "key", "keys": [*"abc"], "window": f"{WINDOW}d", **more}
    project = Project(
        folder,
        steps={"start": START, "every": "1d", "count": STEPS},
        privacy={"rho": 0.5, "unit": {"field": "user", **unit}},
        releases={"active": release},
    )
    return read_job(project.file).plan


def counts(plan, sightings, states=None):
    """By step and key. A sighting is a unit, key, value, the step of its date, and of its arrival.

    The limit is rebuilt from its journal of dumps at every step.
    """
    sketch = plan.releases[0].release.sketch
    found = Counter()
    journal = []
    for step in range(1, STEPS + 1):
        limit = unit_limit(plan)
        for dump in journal:
            limit.load(dump)
        rows = np.array([each for each in sightings if each[4] == step], np.int64).reshape(-1, 5)
        ones = np.ones(len(rows), np.int64)
        updates = np.column_stack([rows[:, 1 : sketch.columns], ones])
        units = fingerprints(rows[:, 0])[0].view(np.int64)
        limit.add(Events(during(rows[:, 3]), ones, units, (ones,), (updates,)))
        for instant in (during(step) + 1, plan.steps.end(step)):
            for events, _ in limit.admit(instant, step):
                steps, kept = events.signed_updates(0, plan.steps.containing(events.time))
                found.update(zip(steps.tolist(), kept[:, 0].tolist(), strict=True))
        journal.append(limit.dump(False))
        if states is not None:
            states.append(limit.dump(True))
    return found


def stream(seed, units, events):
    draw = random.Random(seed)
    dates = (draw.randint(1, STEPS) for _ in range(events))
    return [
        (*map(draw.randrange, (units, 3, 3)), dated, dated + draw.choice([0, 0, 1, 3, 7]))
        for dated in dates
    ]


@pytest.mark.slow
@pytest.mark.parametrize("of", [{}, {"of": "side"}])
@pytest.mark.parametrize("unit", AMPLE)
def test_each_step_counts_what_is_dated_in_its_window_and_has_arrived(tmp_path, unit, of):
    sightings = stream(0, 12, 150)
    present = {
        (step, key, who, value if of else 0)
        for who, key, value, dated, arrives in sightings
        for step in range(arrives, min(dated + WINDOW, STEPS + 1))
    }
    assert counts(plan_of(tmp_path, unit, **of), sightings) == Counter(p[:2] for p in present)


@pytest.mark.parametrize("protect", ["all", "period", "6d"])
def test_an_allowance_of_one_keeps_a_unit_that_is_always_on_one_key(tmp_path, protect):
    plan = plan_of(tmp_path, {"allowance": 1, "per": "3d", "protect": protect})
    always = [(0, 1, 0, step, step) for step in range(1, STEPS + 1)]
    assert counts(plan, always) == Counter((step, 1) for step in range(1, STEPS + 1))


@pytest.mark.slow
@pytest.mark.parametrize("of", [{}, {"of": "side"}])
@pytest.mark.parametrize(("protect", "term"), [("all", STEPS), ("period", 2), ("6d", 6)])
def test_removing_a_term_of_a_greedy_unit_costs_at_most_rho(tmp_path, protect, term, of):
    plan = plan_of(tmp_path, {"allowance": 1.2, "per": "2d", "protect": protect}, **of)
    release = plan.releases[0].release
    costs = []
    for seed in range(3):
        sightings = stream(seed, 1, 25 << seed)
        first = seed * term % STEPS
        change = counts(plan, sightings)
        change.subtract(counts(plan, [s for s in sightings if not first < s[3] <= first + term]))
        costs.append(sum(n**2 / release.variance(step) / 2 for (step, _), n in change.items()))
    assert 0.05 < max(costs) <= 0.5


def test_the_state_forgets_units_that_have_lapsed(tmp_path):
    """What stays is each unit's account: one row of three words."""
    plan = plan_of(tmp_path, {"allowance": 2})
    states = []
    counts(plan, [(who, key, 0, 1, 1) for who in range(500) for key in range(3)], states)
    assert len(states[0]) > 500 * (24 + 3 * 16)
    assert max(map(len, states[WINDOW - 1 :])) < 500 * 24 + 300
