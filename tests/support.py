"""What tests of several folders share: local runners, and jobs in a scratch folder."""

import contextlib
import functools
import json
import pickle
import re
import sys
import tempfile
from pathlib import Path

import apache_beam as beam
import fastavro
import yaml
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability import portable_runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from fastgame_beam.core.steps import instant
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job

ROOT = Path(__file__).parent.parent
FASTGAME = [sys.executable, "-m", "fastgame_beam.pipelines.cli"]
KEY = bytes(range(32))
START = "2020-01-01T00:00:00Z"
DAY = 86_400_000_000
_RUNS_ON = re.compile(rb'"runs_on": "\w+"')


def _append(element, path):
    with open(path, "ab") as file:
        file.write(pickle.dumps(element))


def run_pipeline(build, *, streaming=False, prism=False):
    """The elements of `build(pipeline)`, in the order in which they came out."""
    runner = None if prism else BundleBasedDirectRunner() if streaming else FnApiRunner()
    with tempfile.NamedTemporaryFile() as file:
        pipeline = beam.Pipeline(runner, PipelineOptions(["--streaming"] * streaming))
        _ = build(pipeline) | "Collect" >> beam.Map(functools.partial(_append, path=file.name))
        (result := pipeline.run()).wait_until_finish()
        # The DirectRunner falls back on another engine in silence.
        assert prism == isinstance(result, portable_runner.PipelineResult)
        elements = []
        with contextlib.suppress(EOFError):
            while True:
                elements.append(pickle.load(file))
    return elements


def _stamp(pair):
    return beam.window.TimestampedValue(pair[1], pair[0])


def stamped(pipeline, pairs, label="Records"):
    """A bounded PCollection from pairs of a time in seconds and an element."""
    created = pipeline | label >> beam.Create(pairs, reshuffle=False)
    return created | f"Stamp {label}" >> beam.Map(_stamp)


def during(step):
    """The middle of a day-long step, in microseconds."""
    return instant(START) + step * DAY - DAY // 2


_FIELDS = {
    "time": {"type": "long", "logicalType": "timestamp-micros"},
    "key": "string",
    "user": "string",
    "side": "string",
    "x": "double",
    "y": "double",
    "sign": "int",
}


def write_events(path, events):
    """Writes dicts to Avro. Their fields are among `_FIELDS`; `step` stands for a time in it."""
    fields = [{"name": n, "type": ["null", t], "default": None} for n, t in _FIELDS.items()]
    records = [{"time": during(e["step"])} | e if "step" in e else e for e in events]
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "Event", "fields": fields}, records)


class Project:
    """A job file in a folder, with its `in`, `out` and `out-state`. Counts are exact by default."""

    def __init__(self, folder, **sections):
        self.folder, self.file = Path(folder), Path(folder) / "job.yaml"
        self.out, self.state = self.folder / "out", self.folder / "out-state"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.settings = {
            "input": {"path": "in/*.avro", "time": "time"},
            "steps": {"start": START, "every": "1d", "count": 8},
            "privacy": {"rho": 1e12},
            "releases": {"hits": {"kind": "counts", "key": "key", "keys": ["a", "b"]}},
            "output": {"path": "out"},
        }
        self.change(**sections)

    def change(self, **sections):
        self.settings |= sections
        self.file.write_text(yaml.safe_dump(self.settings, sort_keys=False))

    def add(self, name, events):
        write_events(self.folder / "in" / f"{name}.avro", events)

    def run(self, until_step=None, noise_key=KEY, options=()):
        job = read_job(self.file)
        until = None if until_step is None else job.plan.steps.end(until_step)
        run_job(job, options, until=until, noise_key=noise_key)

    def rows(self):
        files = sorted(self.out.glob("releases/*.jsonl"))
        return [json.loads(line) for file in files for line in file.read_text().splitlines()]

    def series(self, query, release=None):
        rows = [row for row in self.rows() if release in (None, row["release"])]
        return [row["estimate"] for row in rows if row["query"] == query]

    def published(self):
        """Every public file's bytes, with a manifest's `runs_on` as for a job on files."""
        files = (file for file in self.out.rglob("*") if file.is_file())
        return {
            str(file.relative_to(self.out)): _RUNS_ON.sub(b'"runs_on": "files"', file.read_bytes())
            for file in files
        }
