"""Random histories of files, in which one file has a record or none, must be judged alike."""

import contextlib
import functools
import logging
import os
import random
import shutil
from dataclasses import replace

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input.find import find_input, record_inputs
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs.fixed_settings import next_fixed_settings
from fastgame_beam.pipelines.runs.followed_paths import check_followed
from fastgame_beam.pipelines.runs.job_changes import counted_files
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from tests.support import Project

HISTORIES = 40
HEADER = "time,key\n"
ONE = HEADER + "2020-01-01T12:00:00Z,b\n"
NAMES = ["in/x.csv", "in/y.csv", "in/done/x.csv", "in/in/x.csv", "aside/x.csv"]
PLACES = ["p", "q", "r/in", "s/deep"]
FOLLOWED = ["in/x*", "in/y*", "in/done/*.csv"]
WEIGHTS = {"run": 6, "follow": 3, "rename": 3, "move": 3, "delete": 1, "add": 2, "empty": 1}
WEIGHTS |= {"copy": 1, "touch": 1, "open": 1, "close": 1}


class World:
    """A project, whose runs find and note their input and do no more."""

    def __init__(self, root, content, same_bytes):
        self.root, self.folder, self.clock = root, root / PLACES[0], 1.6e9 + 0.5
        self.input = {"path": "in", "time": "time"}
        self.input |= {"same_bytes": same_bytes} if same_bytes else {}
        self.commit, self.writers = None, contextlib.ExitStack()
        self.write("in/base.csv", HEADER + "2020-01-01T01:00:00Z,a\n")
        self.write(NAMES[0], content)

    def write(self, name, text):
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        self.stamp(path)

    def stamp(self, path):
        self.clock += 1
        os.utime(path, (self.clock, self.clock))

    def do(self, what, name, other, place):
        path, target = self.folder / name, self.folder / other
        if what == "move" and not (folder := self.root / place).exists():
            folder.parent.mkdir(exist_ok=True)
            self.folder = self.folder.rename(folder)
        elif what == "close":
            self.writers.close()
        elif not path.exists():
            if what in ("add", "empty"):
                self.write(name, HEADER + f"2020-01-02,{self.clock}\n" * (what == "add"))
        elif what == "rename":
            target.parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
        elif what == "copy" and name != other:
            self.write(other, path.read_text())
        elif what == "delete":
            path.unlink()
        elif what == "touch":
            self.stamp(path)
        elif what == "open":
            self.writers.enter_context(path.open("a"))

    def run(self, following):
        """What was decided before the run, and the names known after it; None if it is refused."""
        job = job_in(self.folder, tuple(self.input.items()))
        before = self.commit or Commit(0, job.fixed, {})
        decided = [counted_files(job, before) is not None]
        decided += [can_follow(job, before, f"{self.folder}/{path}") for path in FOLLOWED]
        try:
            found = find_input(job, before, following=following, accept_gap=False)
        except FastGameError:
            return None
        place, fixed = StateFolder(job.state).place, next_fixed_settings(job, before)
        self.commit = after = replace(record_inputs(before, found), folder=place, fixed=fixed)
        known = {*after.consumed[job.sources[0].label], *after.empty[job.sources[0].label]}
        return decided, sorted(os.path.relpath(path, self.root) for path in known)


@functools.cache
def job_in(folder, input):
    return read_job(Project(folder, input=dict(input)).file)


def can_follow(job, commit, path):
    (source,) = job.sources
    source = replace(source, input=replace(source.input, paths=(path,)))
    try:
        check_followed(replace(job, sources=(source,)), commit)
    except FastGameError:
        return False
    return True


def outcomes(root, content, same_bytes, history):
    world = World(root, content, same_bytes)
    found = []
    with world.writers:
        for what, *arguments in [RUN, *history, RUN, RUN]:
            if what in ("run", "follow"):
                found.append(world.run(what == "follow"))
            else:
                world.do(what, *arguments)
    shutil.rmtree(root)
    return found


def difference(root, none, same_bytes, history):
    """The first run that goes differently, before a refusal has told the two apart."""
    both = (outcomes(root / "world", own, same_bytes, history) for own in (ONE, none))
    for one, other in zip(*both, strict=True):
        if (one is None) != (other is None):
            return None
        if one != other:
            return one, other
    return None


def shortened(history, differs):
    for at in range(len(history)):
        if differs(shorter := history[:at] + history[at + 1 :]):
            return shortened(shorter, differs)
    return history


def step(what, name=NAMES[0], other=NAMES[1], place=PLACES[1]):
    return what, name, other, place


def random_history(seed):
    draw = random.Random(seed)
    kinds = draw.choices([*WEIGHTS], [*WEIGHTS.values()], k=draw.randint(4, 20))
    names = functools.partial(draw.choices, NAMES, [4, 2, 1, 2, 1], k=2)
    return [step(what, *names(), draw.choice(PLACES)) for what in kinds]


RUN = step("run")


@pytest.fixture(autouse=True)
def _quiet(caplog):
    caplog.set_level(logging.ERROR, "fastgame_beam")


@pytest.mark.parametrize("same_bytes", [None, "moved", "new"])
def test_no_record_decides_in_a_random_history(tmp_path, same_bytes):
    for seed in range(HISTORIES):
        differs = functools.partial(difference, tmp_path, HEADER * (seed % 2), same_bytes)
        history = random_history(f"{same_bytes} {seed}")
        assert not differs(history), shortened(history, differs)
