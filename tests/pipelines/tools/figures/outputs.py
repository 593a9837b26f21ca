"""Writes output folders of several releases, with the job's own noise and with no pipeline."""

import json
from pathlib import Path

import numpy as np
import yaml

from fastgame_beam.core.cells.block import Block
from fastgame_beam.core.cells.deltas import spread
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms.outputs.output_folder import MANIFEST, as_json, files_of
from fastgame_beam.transforms.outputs.release_files import Answers, ReleasedStep
from fastgame_beam.transforms.outputs.withdrawals import Withdrawal, publish_withdrawal


def counts(key=None, keys=(), **more):
    """A release's entry in a job file."""
    return {"kind": "counts", **({"key": key, "keys": list(keys)} if key else {}), **more}


class Job:
    """A job of listed counts. `truth` gives each release's events, by step and key."""

    def __init__(self, folder, releases, truth, *, rho=0.02, seed=0, format="jsonl", **privacy):
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self.out = folder / "out"
        self.count = len(next(iter(truth.values())))
        settings = {
            "input": {"path": "in/*.avro", "time": "time"},
            "steps": {"start": "2024-01-01", "every": "1d", "count": self.count},
            "privacy": {"rho": rho, **privacy},
            "releases": releases,
            "output": {"path": "out", "format": format},
        }
        (folder / "job.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
        job = read_job(folder / "job.yaml")
        self.plan = job.plan
        self.manifest = job.plan.manifest()
        for name, release in releases.items():
            self.manifest["releases"][name]["reads"] = [{"key": release.get("key")}]
        self._answers = [
            _answers(planned, np.asarray(truth[planned.release.name]), 100 * seed + number)
            for number, planned in enumerate(self.plan.releases)
        ]

    def publish(self, until=None):
        files = {MANIFEST: as_json(self.manifest)}
        for step in range(1, (until or self.count) + 1):
            answers = [each[step - 1] for each in self._answers]
            released = ReleasedStep(step, self.plan.steps.end(step), answers, {})
            files |= dict(files_of(released, self.plan.output))
        for name, data in files.items():
            (self.out / name).parent.mkdir(parents=True, exist_ok=True)
            (self.out / name).write_bytes(data)
        return self.out


def _answers(planned, truth, seed):
    release = planned.release
    block = Block(release, seed.to_bytes(32), 0, release.sketch.cells)
    steps, entries = np.indices(truth.shape).reshape(2, -1)
    updates = np.column_stack([entries, truth.ravel()])
    for _, deltas in spread(release.sketch, steps + 1, updates, block.size):
        block.store.add(deltas)
    cells = planned.estimator.cells
    answers = []
    for step in range(1, len(truth) + 1):
        summary = block.read(step, cells)[None]
        (estimates,), (stddevs,) = planned.estimator.estimate(summary, release.variance([step]))
        answers.append(Answers(release.name, [n for n, _ in planned.queries], estimates, stddevs))
    return answers


def windowed(events, window):
    """The true answers: totals over the latest `window` steps, or running ones for 0."""
    totals = np.cumsum(events, axis=0).astype(float)
    if window:
        totals[window:] -= totals[:-window].copy()
    return totals


def withdraw(out, step, reason="a bad load"):
    releases = json.loads((out / MANIFEST).read_text())["releases"]
    note = Withdrawal(step, reason, dict.fromkeys(releases))
    publish_withdrawal(str(out), note)
