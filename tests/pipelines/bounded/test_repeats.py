"""`input.id` and `steps.late: drop` in runs on files, against counts made by brute force."""

import json
import random
from collections import Counter

import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.bounded.new_input.find import find_input
from fastgame_beam.pipelines.bounded.trial_screening import TrialScreening
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs.admission import admit_job
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from tests.support import START, Project, during

UNIT = {"rho": 1e15, "unit": {"field": "user", "max_events": 50}}
HITS = {"hits": {"kind": "counts", "key": "key", "keys": ["a", "b"]}}
INPUT = {"path": "in/*.jsonl", "time": "time", "time_unit": "us"}


def record(step, id, key="a", user="ann", later=0, **more):
    return {"time": during(step) + later, "id": id, "key": key, "user": user, **more}


class Deliveries(Project):
    def __init__(self, folder, late="count", id="id", **sections):
        steps = {"start": START, "every": "1d", "count": 4, "late": late}
        input = INPUT | ({"id": id} if id else {})
        super().__init__(folder, **{"input": input, "steps": steps} | sections)
        (self.folder / "in").mkdir(exist_ok=True)

    def deliver(self, *records):
        number = len(list((self.folder / "in").iterdir()))
        lines = "".join(f"{json.dumps(each)}\n" for each in records)
        (self.folder / "in" / f"{number:03d}.jsonl").write_text(lines)

    def totals(self, key="a", release="hits"):
        return [round(estimate) for estimate in self.series(key, release)]


def step_of(each):
    return (each["time"] - during(1) + 43_200_000_000) // 86_400_000_000 + 1


def brute_force(arrivals, late, unit):
    """Running totals by key. `arrivals` maps the last step of a run to the records before it."""
    seen, waiting, released, counts = set(), [], 0, Counter()
    for last, records in arrivals.items():
        waiting += [each for each in records if late == "count" or step_of(each) > released]
        for each in sorted(waiting, key=lambda each: each["time"]):
            if step_of(each) > last:
                continue
            waiting.remove(each)
            identity = (each["user"], late == "drop" and step_of(each))
            identity = (str(each["id"]), identity if unit else (each["time"], each["key"]))
            if each["id"] is None or identity not in seen:
                counts[each["key"], max(step_of(each), released + 1)] += 1
            seen.add(identity)
        released = last
    return {k: [sum(counts[k, s] for s in range(step + 1)) for step in range(1, 5)] for k in "ab"}


@pytest.mark.slow
@pytest.mark.parametrize("unit", [True, False])
@pytest.mark.parametrize("late", ["count", "drop"])
def test_random_deliveries_equal_a_count_by_brute_force(tmp_path, late, unit):
    draw = random.Random(1)
    ids = [None, *range(6), *map(str, range(6))]
    records = [
        record(draw.randint(1, 4), draw.choice(ids), draw.choice("ab"), draw.choice("uvwx"), later)
        for later in range(60)
    ]
    project = Deliveries(tmp_path, late, **({"privacy": UNIT} if unit else {}))
    arrivals = {last: draw.choices(records, k=50) for last in (1, 3, 4)}
    for last, delivered in arrivals.items():
        project.deliver(*delivered[:25])
        project.deliver(*delivered[25:])
        project.run(last)
    assert {key: project.totals(key) for key in "ab"} == brute_force(arrivals, late, unit)


def test_a_dropped_event_neither_uses_its_units_limit_nor_marks_it_as_seen(tmp_path):
    privacy = {"rho": 1e15, "unit": {"field": "user", "max_events": 1}}
    releases = HITS | {"people": {"kind": "distinct"}}
    project = Deliveries(tmp_path, "drop", id=None, privacy=privacy, releases=releases)
    project.deliver(record(1, 1, user="bob"))
    project.run(1)
    project.deliver(record(1, 2), record(3, 3))
    project.run()
    assert project.totals() == project.totals("total", "people") == [1, 1, 2, 2]


def test_a_repeat_costs_its_unit_nothing(tmp_path):
    project = Deliveries(tmp_path, privacy={"rho": 1e15, "unit": UNIT["unit"] | {"max_events": 2}})
    project.deliver(record(1, 1), record(1, 1), record(2, 1), record(3, 2))
    project.run()
    assert project.totals() == [1, 1, 2, 2]


@pytest.mark.slow
def test_which_of_two_differing_records_is_kept_does_not_depend_on_their_order(tmp_path):
    pairs = [[record(1, id, "a"), record(1, id, "b")] for id in range(20)]
    results = []
    for order in (1, -1):
        project = Deliveries(tmp_path / str(order), privacy=UNIT)
        for records in list(zip(*pairs, strict=True))[::order]:
            project.deliver(*records)
        project.run(1)
        results.append((project.totals("a"), project.totals("b")))
    assert results[0] == results[1]
    assert sum(results[0][0] + results[0][1]) == 20


def test_a_deletion_is_no_repeat_of_its_insertion_and_counts_once_itself(tmp_path):
    project = Deliveries(tmp_path, privacy=UNIT, input=INPUT | {"id": "id", "sign": "sign"})
    project.deliver(*[record(1, 1, sign=1), record(1, 2, sign=1), record(2, 1, sign=-1)] * 2)
    project.run()
    assert project.totals() == [2, 1, 1, 1]


def test_each_debezium_update_counts_once(tmp_path):
    def change(step, before, after):
        rows = [key and {"row": 7, "key": key, "user": "ann"} for key in (before, after)]
        source = {"lsn": step, "ts_ms": during(step) // 1000}
        return {"op": "u" if before else "c", "before": rows[0], "after": rows[1], "source": source}

    input = {"path": "in/*.jsonl", "envelope": "debezium"}
    project = Deliveries(tmp_path, privacy=UNIT, input=input | {"id": "row"})
    with pytest.raises(FastGameError, match="names one change to one row"):
        read_job(project.file)
    project.change(input=input | {"id": ["source.lsn", "row"]})
    changes = [change(1, None, "a"), change(2, "a", "b"), change(3, "b", "a"), change(4, "a", "b")]
    project.deliver(*changes * 2)
    project.run()
    assert (project.totals("a"), project.totals("b")) == ([1, 0, 1, 0], [0, 1, 0, 1])


def test_two_inputs_may_number_their_records_alike(tmp_path):
    releases = HITS | {"other": HITS["hits"] | {"input": {"path": "in/0*.jsonl"}}}
    project = Deliveries(tmp_path, privacy=UNIT, releases=releases)
    project.deliver(record(1, 1), record(1, 1))
    project.run(1)
    assert project.totals() == project.totals(release="other") == [1]


def test_blank_and_rounded_ids_are_no_ids(tmp_path):
    project = Deliveries(tmp_path, privacy=UNIT)
    project.deliver(*[record(1, id) for id in ("", "NULL", 1e17, "1.1", "1.10")] * 2)
    project.run(1)
    assert project.totals() == [8]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [True, False])
def test_an_id_added_to_a_running_job_covers_published_and_held_records(tmp_path, unit):
    project = Deliveries(tmp_path, id=None, **({"privacy": UNIT} if unit else {}))
    project.deliver(record(1, 1), record(3, 2))
    project.run(1)
    project.change(input=INPUT | {"id": "id"})
    project.deliver(record(1, 1), record(3, 2), record(2, 3))
    assert screened_by_check(project).repeated == 2
    project.run()
    assert project.totals() == [1, 2, 3, 3]


def test_a_release_added_later_leaves_earlier_records_recognised(tmp_path):
    project = Deliveries(tmp_path, privacy={"rho": 1e15, "reserve": 0.5})
    project.deliver(record(1, 1), record(3, 2))
    project.run(1)
    users = {"kind": "counts", "key": "user", "keys": ["ann"], "from_reserve": 0.5}
    project.change(releases=HITS | {"users": users})
    project.deliver(record(1, 1), record(3, 2), record(2, 3))
    project.run()
    assert project.totals() == [1, 2, 3, 3]


def screened_by_check(project):
    job = read_job(project.file)
    job, before = admit_job(job, until=None, follow=False, accept_guarantee=False)
    (source,) = job.sources
    (batch,) = find_input(job, before, following=False, accept_gap=False)[source.label].batches()
    extraction = Extraction(job.plan, source.feeds, batch, source.label)
    TrialScreening(job, before).screen(extraction)
    return extraction.tally


def test_check_finds_the_late_and_repeated_records_that_the_run_reports(tmp_path, caplog):
    project = Deliveries(tmp_path, privacy=UNIT)
    project.deliver(record(1, 1), record(3, 2))
    project.run(1)
    project.deliver(record(1, 1), record(3, 2), record(1, 3), record(2, 4), record(2, 4))
    tally = screened_by_check(project)
    assert (tally.late, tally.repeated) == (2, 3)
    with caplog.at_level("INFO"):
        project.run()
    assert "2 late" in caplog.text
    assert "3 repeated" in caplog.text


@pytest.mark.parametrize(("late", "grows"), [("count", True), ("drop", False)])
def test_the_state_holds_no_id_and_under_drop_forgets_their_fingerprints(tmp_path, late, grows):
    project = Deliveries(tmp_path, late, privacy=UNIT)
    project.deliver(*(record(1, f"order-{number}") for number in range(500)))
    project.run(1)
    files = [file for file in project.state.rglob("*") if file.is_file()]
    assert not any(b"order-" in file.read_bytes() for file in files)
    assert (sum(f.stat().st_size for f in files if f.name.startswith("ids-")) > 8000) == grows
