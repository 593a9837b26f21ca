"""Whatever is restored, all published bytes come from one history.

The stages and the sink are real. The checkpoints, and `Durable`, are played here; tests/flink has
the real ones.
"""

import json
import random
import shutil

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.testing.test_stream import TestStream as Stream

from fastgame_beam.core import FastGameError, Privacy, Sketch
from fastgame_beam.pipelines.runs.runner import beam_options
from fastgame_beam.transforms import Output, PrivateCounts, Steps, Unit
from fastgame_beam.transforms.outputs import output_folder
from fastgame_beam.transforms.outputs.output_folder import files_of
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages import clock, noise_keys, sink
from tests.support import ROOT, run_pipeline
from tests.transforms.stages.by_hand import TIMED, Stages
from tests.transforms.twins import EXACT, at

STEPS = Steps("1970-01-01", "1s", 24)


def published(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("step-*")}


class Life:
    """A job that meets random events, lateness, queries, checkpoints, crashes and restores."""

    def __init__(self, folder, seed, *, waits, old_restores):
        self.folder, self.draw, self.waits = folder, random.Random(seed), waits
        self.old_restores, self.unit = old_restores, Unit("user", 2) if seed % 2 else None
        self.checkpoints = [([], {}, [], [], dict.fromkeys(TIMED, 0))]
        self.seen, self.restores = {}, 0
        self.restore(self.checkpoints[0])

    def restore(self, checkpoint):
        """With other standing queries and snapshots."""
        saved, history, unsent, durable, watermarks = checkpoint
        counts = PrivateCounts(
            "key",
            self.draw.sample("abc", self.draw.randint(1, 3)),
            sketch=Sketch(1, 4),
            steps=STEPS,
            privacy=Privacy(0.01),
            unit=self.unit,
            cells_per_key=2,
            output=Output(self.folder, snapshot_every=self.draw.choice([None, 2, 3])),
        )
        self.stages, self.history = Stages(counts, saved), dict(history)
        if not saved and not published(self.folder):
            shutil.rmtree(self.folder, ignore_errors=True)
            output_folder.claim(counts._plan.output, counts._plan.manifest())
        self.unsent, self.watermarks = [*unsent], dict(watermarks)
        self.stages.passed = [*durable]

    def publish(self):
        self.draw.shuffle(self.stages.passed)
        while self.stages.passed and self.draw.random() < 0.9:
            self.stages.publish(self.stages.passed.pop())
        now = published(self.folder)
        if now.items() - self.seen.items():  # also what was deleted has been seen
            self.seen |= now
            assert self.seen.items() <= self.history.items(), "two histories"

    def act(self):
        draw, stages, marks = self.draw, self.stages, self.watermarks
        action = draw.choices(range(7), [4, 1, 6, 6, 2, 0.5, 0.5])[0]
        when = min(max(marks["clock"] + draw.uniform(-3, 2), 0), STEPS.count - 1)
        if action == 0:
            stages.add(when, key=draw.choice("abc"), user=draw.randrange(5))
        elif action == 1:
            stages.send("clock", (clock.KEY, AdHocQuery(int(when) + 1, 0, "q", "d").pack()))
        elif action == 2:
            marks["clock"] = min(marks["clock"] + draw.randrange(3), STEPS.count)
            for name in TIMED[: draw.randint(1, 3)]:
                marks[name] = marks["clock"]
                stages.fire(name, marks[name])
            while stages.assembled:
                self.unsent.append(released := stages.assembled.pop())
                self.history |= files_of(released, stages.plan.output)
        elif action == 3:
            for _ in range(min(len(self.unsent), 3)):
                stages.to_sink(self.unsent.pop(draw.randrange(len(self.unsent))))
        elif action == 4:
            state = (stages.save(), self.history, self.unsent, stages.passed, marks)
            self.checkpoints.append((*(part.copy() for part in state),))
        elif action == 5:
            self.restores += 1
            if self.old_restores:
                del self.checkpoints[draw.randint(1, len(self.checkpoints)) :]
            self.restore(self.checkpoints[-1])
        elif old := sorted(self.folder.glob("releases/*"))[:-1]:
            draw.choice(old).unlink()
        if action == 4 or not self.waits:
            self.publish()

    def run(self):
        """Says whether it reached its last step."""
        try:
            while f"releases/step-{STEPS.count:06d}.jsonl" not in self.seen:
                self.act()
        except FastGameError as error:
            assert "state is from before it" in str(error)
            return False
        return True


@pytest.mark.slow
def test_a_job_that_waits_for_checkpoints_survives_every_crash(tmp_path):
    lives = [Life(tmp_path / str(n), n, waits=True, old_restores=False) for n in range(12)]
    assert all(life.run() for life in lives)
    assert sum(life.restores for life in lives) > 20


@pytest.mark.slow
@pytest.mark.parametrize(("waits", "old_restores"), [(True, True), (False, False)])
def test_a_state_older_than_the_output_is_refused(tmp_path, monkeypatch, waits, old_restores):
    def lives(name):
        options = {"waits": waits, "old_restores": old_restores}
        return [Life(tmp_path / f"{name}{n}", n, **options).run() for n in range(16)]

    assert not all(lives("sound"))
    monkeypatch.setattr(sink, "latest_step", lambda _: AnyStep())
    monkeypatch.setattr(output_folder, "latest_step", lambda _: 0)
    monkeypatch.setattr(output_folder, "publish", first_write_wins)
    with pytest.raises(AssertionError, match="two histories"):
        lives("unchecked")


class AnyStep:
    __lt__ = __gt__ = lambda *_: False


def first_write_wins(output, name, data, draft=None):
    sink.storage.create_once(f"{output.path}/{name}", data)


def launched(folder, saved=()):
    counts = PrivateCounts("key", ["a"], steps=STEPS, privacy=Privacy(0.01), output=Output(folder))
    if not saved:
        output_folder.publish_manifest(counts._plan.output, counts._plan.manifest())
    return Stages(counts, saved)


def go_to(stages, step, *, publish=True):
    stages.release(step)
    while stages.assembled:
        stages.to_sink(stages.assembled.pop())
    while publish and stages.passed:
        stages.publish(stages.passed.pop())


def test_a_held_step_is_not_written_once_a_later_one_is_out(tmp_path):
    abandoned, real = launched(tmp_path), launched(tmp_path)
    go_to(abandoned, 2, publish=False)
    go_to(real, 3)
    for step in (1, 2):
        (tmp_path / f"releases/step-{step:06d}.jsonl").unlink()
    assert [abandoned.publish(message) for message in abandoned.passed] == [[], []]
    assert list(published(tmp_path)) == ["releases/step-000003.jsonl"]


@pytest.mark.parametrize("manifest", [False, True])
def test_a_state_is_refused_with_another_output(tmp_path, manifest):
    go_to(first := launched(tmp_path / "first"), 3)
    if manifest:
        launched(tmp_path / "second")
    with pytest.raises(FastGameError, match="steps that are not in"):
        go_to(launched(tmp_path / "second", first.save()), 4)
    assert not published(tmp_path / "second")


def test_a_state_that_had_no_output_is_refused_with_one(tmp_path):
    first = Stages(PrivateCounts("key", ["a"], steps=STEPS, privacy=Privacy(0.01)))
    first.release(3)
    with pytest.raises(FastGameError, match="none if it had none"):
        go_to(launched(tmp_path, first.save()), 4)


@pytest.mark.slow
def test_a_pipeline_that_replays_other_lateness_publishes_nothing(tmp_path, key_file):
    def history(late, last):
        stream = Stream().add_elements([at(5)] * (not late)).advance_watermark_to(20)
        stream.add_elements([at(5)] * late).advance_watermark_to_infinity()
        options = EXACT | {"privacy": Privacy(0.001), "output": Output(tmp_path / "out", "csv", 2)}
        counts = PrivateCounts("key", ["a"], **options)
        counts._run = lambda _: Run(str(key_file), last=last)
        run_pipeline(lambda pipeline: pipeline | stream | counts, streaming=True)

    output_folder.publish_manifest(Output(tmp_path / "out"), {"format_version": 1, "rho": 0.001})
    history(False, 2)
    shutil.rmtree(tmp_path / "out/releases")  # it died between a snapshot and its release
    before = published(tmp_path)
    with pytest.raises(Exception, match="state is from before it"):
        history(True, 4)
    assert published(tmp_path) == before != {}


@pytest.mark.parametrize("late", [False, True])
def test_a_state_of_format_1_goes_on_only_if_it_repeats_what_is_out(tmp_path, monkeypatch, late):
    sample = json.loads((ROOT / "tests/formats/beam-state-1.json").read_text())
    options = {"steps": Steps("1970-01-01", "1s", 8), "privacy": Privacy(50)}
    options |= {"unit": Unit("user", 2), "sketch": Sketch(3, 8), "output": Output(tmp_path)}

    def history(last, more):
        stages = Stages(PrivateCounts("key", ["a"], **options), sample["keys"])
        stages.assemble(("3", bytes.fromhex(sample["order"])))
        stages.release(3)
        for user in range(more):
            stages.add(3.5, key="a", user=f"new {user}")
        stages.release(last)
        for released in (stages.assembled[0], *stages.assembled[:0:-1]):
            stages.to_sink(released)
        for message in stages.passed:
            stages.publish(message)

    output_folder.publish_manifest(options["output"], {"format_version": 1})
    with monkeypatch.context() as version_1:
        version_1.setattr(noise_keys, "with_fresh_secret", lambda key: key)
        history(5, 0)
    before = published(tmp_path)
    if late:
        with pytest.raises(FastGameError, match="has step 4"):
            history(8, 1)
        assert published(tmp_path) == before
    else:
        history(8, 0)
        assert len(published(tmp_path)) == 6
        assert json.loads((tmp_path / "manifest-000004.json").read_text())["from_step"] == 4


def built(*flags):
    pipeline = beam.Pipeline(PortableRunner(), PipelineOptions(["--streaming", *flags]))
    _ = pipeline | Stream() | PrivateCounts("key", ["a"], **EXACT)
    return pipeline


def test_under_checkpoints_even_answers_with_no_output_wait_for_one():
    pipeline = built("--checkpointing_interval=1000")
    labels = {step.unique_name for step in pipeline.to_runner_api().components.transforms.values()}
    assert "PrivateCounts/Durable/Hold" in labels
    assert pipeline.options.get_all_options()["finish_bundle_before_checkpointing"]


@pytest.mark.parametrize(
    "flag",
    [
        "--dataflow_service_options=streaming_mode_at_least_once",
        "--experiments=streaming_mode_at_least_once",
        "--checkpointing_mode=AT_LEAST_ONCE",
    ],
)
@pytest.mark.parametrize("start", [built, lambda flag: beam_options([flag])])
def test_at_least_once_modes_are_refused(start, flag):
    with pytest.raises(FastGameError, match="count twice"):
        start(flag)


@pytest.mark.parametrize("start", [built, lambda *flags: beam_options(flags)])
def test_concurrent_checkpoints_are_refused(start):
    start("--num_concurrent_checkpoints=1")
    for flags in (["--num_concurrent_checkpoints=2"], ["--num_concurrent_checkpoints", "3"]):
        with pytest.raises(FastGameError, match="one checkpoint at a time"):
            start(*flags)


@pytest.mark.parametrize("given", [2, "2"])
def test_concurrent_checkpoints_are_refused_as_a_keyword_too(given):
    options = PipelineOptions([], streaming=True, num_concurrent_checkpoints=given)
    with pytest.raises(FastGameError, match="one checkpoint at a time"):
        beam.Pipeline(PortableRunner(), options) | Stream() | PrivateCounts("key", ["a"], **EXACT)
