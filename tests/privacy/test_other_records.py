"""No record displaces another person's, and none counts twice. Each check has a planted fault."""

import numpy as np
import pytest

from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.other_records import check_other_records
from fastgame_beam.transforms.inputs.events import extraction, lookups, record_ids, screening
from fastgame_beam.transforms.inputs.values.columns import hash_rows, take
from tests.pipelines.bounded.test_repeats import INPUT, UNIT, Deliveries, record
from tests.privacy.faults import wrap
from tests.support import Project

A_PERIOD = {
    "rho": 1e15,
    "unit": {"field": "user", "allowance": 9, "per": "1d", "protect": "period"},
}
NO_UNIT = {"rho": 1e15}


def id_alone_decides(patch):
    patch.setattr(record_ids, "hash_rows", lambda *parts: hash_rows(parts[-1]))
    patch.setattr(record_ids, "_content", lambda plan, feeds, batch: None)


def ids_outlast_their_period(patch):
    patch.setattr(screening.SeenIds, "_scopes", lambda self, steps: 0 * steps)


def lookup_repeats_a_record(patch):
    """As a join does, with a key that is in two rows."""

    def join(real, batch, fields):
        for lookup, columns in lookups._columns_by_lookup(batch.input, fields):
            table = lookups._copy_of(lookup, columns).latest()
            rows = np.arange(len(batch)).repeat(1 + len(table.index.repeated))
            batch._table.columns = {n: take(c, rows) for n, c in batch._table.columns.items()}
            batch._table.places = batch.places[rows]
            batch._times = tuple(part[rows] for part in batch.times())
            for name, column in table.columns.items():
                batch.add_column(f"{lookup.name}.{name}", take(column, 0 * rows))

    wrap(patch, extraction, "join_lookups", join)


def a_repeated_key_voids_the_table(patch):
    def rows_of(real, index, *keys):
        return real(index, *keys) | (lookups.NO_ROW if len(index.repeated) else 0)

    wrap(patch, lookups.RowIndex, "rows_of", rows_of)


@pytest.mark.parametrize(
    ("privacy", "rivals", "fault"),
    [
        # With so many rivals, one shares the shard of the victim.
        (UNIT, [record(1, 7, "b", user) for user in range(99)], id_alone_decides),
        (NO_UNIT, [record(2, 7, "b")], id_alone_decides),
        (A_PERIOD, [record(1, 7, "b")], ids_outlast_their_period),
    ],
)
@pytest.mark.parametrize("planted", [False, True])
def test_a_rival_with_the_same_id_leaves_a_record_in(
    tmp_path, monkeypatch, privacy, rivals, fault, planted
):
    if planted:
        fault(monkeypatch)
    project = Deliveries(tmp_path, privacy=privacy)
    project.deliver(*rivals, record(2, 7, later=1))
    project.run(2)
    assert (project.totals("a") == [0, 1]) != planted


@pytest.mark.parametrize(
    ("privacy", "fault", "broken"),
    [
        (UNIT, id_alone_decides, "One `user` displaces no record of another."),
        (NO_UNIT, id_alone_decides, "A record displaces none that differs from it."),
        (A_PERIOD, ids_outlast_their_period, "displaces none that another budget protects."),
        (UNIT, lookup_repeats_a_record, "The lookup `item` repeats no record."),
        (NO_UNIT, a_repeated_key_voids_the_table, "changes no record with another key."),
    ],
)
def test_the_audit_passes_until_a_fault_is_planted(tmp_path, monkeypatch, privacy, fault, broken):
    input = INPUT | {"id": "id", "lookup": {"item": {"file": "never-opened.csv", "key": "code"}}}
    value = {"field": "item.price", "min": 0, "max": 9}
    sales = {"kind": "sums", "key": "key", "keys": ["a", "b"], "value": value}
    job = read_job(Project(tmp_path, input=input, privacy=privacy, releases={"s": sales}).file)
    assert all(check.holds for check in check_other_records(job))
    fault(monkeypatch)
    assert any(broken in check.claim for check in check_other_records(job) if not check.holds)
