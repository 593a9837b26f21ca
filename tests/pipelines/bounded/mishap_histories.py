"""A scheduler's mishaps, with kills: `python -m tests.pipelines.bounded.mishap_histories FOLDER`.

Files come early, late, twice, corrected under a new name, or rewritten in place. After each run,
the output is compared with a model that knows only which records each committed run could see.
"""

import random
import signal
import sys
from collections import Counter
from pathlib import Path

from fastgame_beam.core import Counts, Privacy
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from tests.pipelines.bounded.crashes import attempt
from tests.support import START, Project

STEPS = 7
SECTIONS = {
    "input": {"path": "in/*.csv", "time": "time", "id": "id", "rewritten": "ignore"},
    "steps": {
        "start": START,
        "every": "1d",
        "count": STEPS,
        "late": "drop",
        "wait_for": {"files": "in/%Y-%m-%d.csv"},
    },
    "privacy": {"rho": 1e16, "unit": {"field": "user", "max_events": 100}},
    "releases": {"hits": {"kind": "counts", "key": "key", "keys": ["a", "b"], "window": "1d"}},
}


class History:
    """A record is its step, id, user and key."""

    def __init__(self, folder, seed):
        self.random = random.Random(seed)
        self.project = Project(folder, **SECTIONS)
        (folder / "in").mkdir()
        self.ids = iter(range(10**6))
        self.missing = list(range(1, STEPS + 1))
        self.files = {}  # the records that each has now, by its name
        self.read = set()
        self.counted = set()
        self.released = 0
        self.seen = Counter()

    def records(self, step, count):
        choice = self.random.choice
        return [(step, next(self.ids), choice("uvwx"), choice("ab")) for _ in range(count)]

    def write(self, name, records, note=""):
        self.files[name] = records
        lines = [f"2020-01-0{step},{id},{user},{key},{note}\n" for step, id, user, key in records]
        (self.project.folder / f"in/{name}.csv").write_text(
            "".join(["time,id,user,key,note\n", *lines])
        )

    def deliver(self):
        step = self.missing.pop(self.random.randrange(min(len(self.missing), 3)))
        stray = self.records(self.random.randint(1, STEPS), 1)
        self.write(f"2020-01-0{step}", self.records(step, 8) + stray)

    def mishap(self):
        name = self.random.choice(sorted(self.files))
        records = self.files[name]
        what = self.random.choice(["doubled", "corrected", "rewritten"])
        if what == "doubled":
            self.write(f"again-{next(self.ids)}", records)
        elif what == "corrected":
            step = records[0][0] if records else 1
            self.write(f"fixed-{next(self.ids)}", records + self.records(step, 2), "fixed")
        else:
            erased = self.random.choice("uvwx")
            self.write(name, [record for record in records if record[2] != erased], "erased")
        self.seen[what] += 1

    def run(self, until, kill_at_change=None):
        code = attempt(self.project, until, kill_at_change=kill_at_change)
        assert code == 0 or (code == -signal.SIGKILL and kill_at_change is not None), code
        ready = max(min([until or STEPS, *(step - 1 for step in self.missing)]), self.released)
        commit = StateFolder(str(self.project.state)).latest()
        released = commit.released if commit else 0
        assert released == ready or (code and released == self.released), (released, ready)
        self.seen["killed" if code else "waited" if ready < (until or STEPS) else "ran"] += 1
        if released > self.released:
            for name in self.files.keys() - self.read:
                self.counted |= {each for each in self.files[name] if each[0] > self.released}
            self.read |= self.files.keys()
            self.released = released

        truth = Counter((step, key) for step, _, _, key in self.counted)
        for key in "ab":
            published = [round(estimate) for estimate in self.project.series(key)]
            assert len(published) == released or (code and len(published) < released)
            assert published == [truth[step, key] for step in range(1, len(published) + 1)]

    def play(self):
        self.run(None)
        assert self.project.published() == {}
        while self.missing:
            self.deliver()
            for _ in range(self.random.randrange(3)):
                self.mishap()
            before = self.project.published()
            until = self.random.choice([None, self.random.randint(1, STEPS)])
            self.run(until, self.random.choice([None, self.random.randrange(24)]))
            assert before.items() <= self.project.published().items()
        self.run(None)
        assert self.released == STEPS
        return self.seen


def main(folder, histories="4"):
    Counts(["a"], privacy=Privacy(1), horizon=1).read(1)  # loads the compiler before forking
    seen = Counter()
    for seed in range(int(histories)):
        seen += History(Path(folder) / str(seed), seed).play()
    print(dict(seen))
    assert {"doubled", "corrected", "rewritten", "killed", "waited"} <= seen.keys()


if __name__ == "__main__":
    main(*sys.argv[1:])
