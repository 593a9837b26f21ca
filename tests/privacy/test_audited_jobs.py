"""The audit passes sound jobs, comes close to their claim, and fails jobs with a planted fault."""

import pytest
import yaml

from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.attack import audit
from tests.privacy import faults
from tests.support import KEY, ROOT, START, Project

COUNTS = {"kind": "counts", "key": "key", "keys": ["a"]}
SUMS = COUNTS | {"kind": "sums", "value": {"field": "x", "min": -3, "max": 2}}
JOIN = {"kind": "join", "left": {"key": "key"}, "right": {"key": "key"}}
UNIT = {"privacy": {"rho": 0.5, "unit": {"field": "user", "max_events": 5}}}
ALLOWANCE = {"field": "user", "allowance": 4, "per": "2d"}
ALL = {"privacy": {"rho": 0.5, "unit": ALLOWANCE}}
PERIOD = {"privacy": {"rho": 0.5, "unit": ALLOWANCE | {"protect": "period"}}}


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
@pytest.mark.parametrize("file", sorted(ROOT.glob("configs/*.yaml")), ids=lambda file: file.stem)
def test_every_example_passes(file, mechanism, tmp_path):
    settings = yaml.safe_load(file.read_text())
    settings["privacy"]["mechanism"] = mechanism
    result = audit(read_job(Project(tmp_path, **settings).file), 200, KEY)
    assert result.passed and result.measured > result.claim / 4


@pytest.mark.parametrize(
    ("mechanism", "count", "trials"),
    [("fastgame", 1, None), ("fastgame", 366, None), ("blt", 366, None), ("fastgame", 2**40, 9000)],
)
def test_the_bound_for_plain_counts_is_over_half_the_claim(mechanism, count, trials, tmp_path):
    steps = {"start": START, "every": "1d", "count": count}
    project = Project(tmp_path, steps=steps, privacy={"rho": 0.5, "mechanism": mechanism})
    result = audit(read_job(project.file), trials, KEY)
    assert result.passed and result.bound >= 0.25


@pytest.mark.parametrize(
    ("fault", "sections"),
    [
        (faults.noise_halved, {}),
        (faults.noise_halved, {"privacy": {"rho": 0.5, "mechanism": "blt"}}),
        (faults.scale_one_percent_low, {}),
        (faults.rows_left_out, {"releases": {"hits": COUNTS | {"sketch": {}}}}),
        (faults.both_sides_counted_once, {"releases": {"pairs": JOIN}}),
        (faults.budget_not_split, {"releases": {"hits": COUNTS, "sums": SUMS}}),
        (faults.values_not_clipped, {"releases": {"sums": SUMS}}),
        (faults.lower_bound_left_out, {"releases": {"sums": SUMS}}),
        (faults.max_events_left_out, UNIT),
        (faults.one_event_too_many, UNIT),
        (faults.units_forgotten_when_saved, UNIT),
        (faults.units_forgotten_when_saved, ALL),
        (faults.units_forgotten_when_saved, PERIOD),
        (faults.keys_apart_in_a_sketch, ALL | {"releases": {"hits": COUNTS | {"sketch": {}}}}),
        (faults.periods_left_out, ALL),
        (faults.periods_share_noise, ALL),
        (faults.periods_share_noise, PERIOD),
        (faults.late_events_charged_when_dated, ALL),
        (faults.allowance_carried_over, PERIOD),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_planted_fault_fails_the_audit(fault, sections, tmp_path, monkeypatch):
    file = Project(tmp_path, **{"privacy": {"rho": 0.5}} | sections).file
    assert audit(read_job(file), 2000, KEY).passed
    fault(monkeypatch)
    assert not audit(read_job(file), 2000, KEY).passed
