"""What an allowance rests on: its noise, the most that a unit can cost, and its price in time."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import yaml
from scipy import linalg

from benchmarks.accuracy.measure import RHO
from benchmarks.accuracy.section import Section
from benchmarks.speed import processes
from fastgame_beam.core import Privacy
from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.sampler import Noise
from fastgame_beam.core.privacy.allowance_schedule import Allowance
from fastgame_beam.core.privacy.budget import MECHANISMS
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.attack import audit

_KEY, _CELLS = bytes(32), 400_000
_LENGTH, _PERIODS = 24, 40
_STEPS = np.array([1, 2, 9, 24, 25, 26, 47, 50, 130, 131, 144, 600, 601, 935, 960])


def _one_period(name: str) -> Floats:
    """The matrix that turns independent draws into a period's noise."""
    if name == "fastgame":
        steps = np.arange(_LENGTH)[:, None]
        return np.hstack([steps >> level == np.arange(32 >> level) for level in range(6)]) * 1.0
    blt = Privacy(RHO, mechanism=name).noise(_LENGTH)
    tail = np.power(blt.decays, np.arange(_LENGTH - 1)[:, None]) @ blt.weights
    return np.tril(linalg.toeplitz(np.append(1, tail)))


def covariance() -> Section:
    rows: list[list[object]] = []
    targets = {}
    for name in MECHANISMS:
        own, allowance = _one_period(name), Allowance(1, Periods.even(_LENGTH, _LENGTH * _PERIODS))
        earlier = np.kron(np.tri(_PERIODS, k=-1), np.tile(own[-1], (_LENGTH, 1)))
        draws = (np.kron(np.eye(_PERIODS), own) + earlier)[_STEPS - 1]
        dense = draws @ draws.T
        budget = Privacy(RHO, mechanism=name).budget(_LENGTH * _PERIODS, allowance=allowance)
        pairs = np.minimum.outer(_STEPS, _STEPS), np.maximum.outer(_STEPS, _STEPS)
        stated = np.abs(budget.mechanism.covariance(*pairs) / dense - 1).max()
        noise = Noise(budget.mechanism, _KEY, _CELLS)
        values = np.array([noise.read(step, np.arange(_CELLS)) for step in _STEPS])
        # Whitened, so that a fault within a period is not lost beside the sum of many.
        white = np.linalg.solve(np.linalg.cholesky(dense), values)
        identity = np.eye(len(_STEPS))
        gap = np.max(np.abs(white @ white.T / _CELLS - identity) / np.sqrt((1 + identity) / _CELLS))
        rows.append([f"`{name}`", f"{stated:.0e}" if stated else "0", f"{gap:.1f}"])
        targets[f"{name} matches the dense matrix across periods"] = stated < 1e-9 and gap < 4
    return Section(["", "stated: relative gap", "drawn: gap in standard errors"], rows, targets)


def greedy() -> Section:
    counts = {"kind": "counts", "key": "key", "keys": [*"abcd"]}
    releases = {
        "listed keys": counts,
        "a sketch": counts | {"sketch": {}},
        "sums": counts | {"kind": "sums", "value": {"field": "x", "min": -3, "max": 10}},
    }
    cases = [
        *itertools.product(releases, ["fastgame"], ["all"]),
        ("listed keys", "blt", "all"),
        ("listed keys", "fastgame", "period"),
    ]
    results = {}
    for name, mechanism, protect in cases:
        unit = {"field": "user", "allowance": 6, "per": "7d", "protect": protect}
        job = {
            "input": {"path": "unused", "time": "time"},
            "steps": {"start": "2013-01-01", "every": "1d", "count": 364},
            "privacy": {"rho": RHO, "mechanism": mechanism, "unit": unit},
            "releases": {"each": releases[name]},
            "output": "out",
        }
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder) / "job.yaml").write_text(yaml.safe_dump(job))
            label = name + ", `blt`" * (mechanism == "blt") + ", `period`" * (protect == "period")
            results[label] = audit(read_job(file), 2000, _KEY)
    costs = [{a.unit.habit: a.rho / RHO for a in each.attempts} for each in results.values()]
    rows: list[list[object]] = [
        [habit, *(f"{own[habit]:.3f}" if habit in own else "" for own in costs)]
        for habit in max(costs, key=len)
    ]
    met = all(each.passed and each.measured >= 0.9 * RHO for each in results.values())
    target = "the greediest unit costs at most rho, and at least 0.9 of it"
    return Section(["a unit that", *results], rows, {target: met})


def time() -> Section:
    unit = {"field": "user", "allowance": 1, "per": "7d"}
    files = (processes.job(processes.events(5_000_000), unit=own) for own in (None, unit))
    plain, limited = (processes.run(file, repeats=2) for file in files)
    ratio = limited.cpu_seconds / plain.cpu_seconds
    target = "a million units take at most 2.5 times as long as none, by the clock and in CPU time"
    met = max(ratio, limited.seconds / plain.seconds) <= 2.5
    row: list[object] = ["CPU seconds", plain.cpu_seconds, limited.cpu_seconds, f"{ratio:.2f}"]
    return Section(["", "no unit", "an allowance", "ratio"], [row], {target: met})
