"""Small files in the shapes of public bug reports give their values, at once or after a remedy."""

import base64
import json
import shutil

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from tests.support import ROOT

SHARED = ROOT.parent / "shared"
CASES = sorted(case for name in ("cases", "more_cases") for case in (SHARED / name).glob("*/*/"))
# What each refusal must name, and then the input's new settings, or a change to the job's text.
REMEDIES = {
    "cloudfront-w3c": ("a comment", "columns: [date, time, shop, amount], delimiter: tab"),
    "cloudtrail-records": ("`records: Records`", "records: Records"),
    "debezium-base64-decimal": ("`decimal.handling.mode=string`", None),
    "decimal-key-by-format": ("`types: {shop: decimal(2)}`", "types: {shop: decimal(2)}"),
    "decimal-key-csv-vs-parquet": ("`types: {code: number}`", "types: {code: number}"),
    "excel-serial": ("or to excel", "time_unit: excel"),
    "headerless-second-part": ("no header", "columns: [at, shop]"),
    "jsonl-shift-jis": ("Set `encoding`", "encoding: shift_jis"),
    "key-null-listed": ('`null_as: {ref: "null"}`', 'null_as: {ref: "null"}'),
    "mean-boolean": ("`types: {v: boolean}`", "types: {v: boolean}"),
    "multi-key-missed-spelling": ("`types: {p: boolean}`", "types: {p: boolean}"),
    "six-hour-steps": ("`per: 24h`", ("per: 1d", "per: 24h")),
    "space-aligned": ("`delimiter: spaces`", "delimiter: spaces"),
    "unit-mostly-empty-json": ("`max_rejected: 0.8`", "max_rejected: 0.8"),
    "tsv-lone-quotes": ("`quoting: none`", "quoting: none"),
}


def write_decimals_as_text(path):
    changes = [json.loads(line) for line in path.read_text().splitlines()]
    for row in (change["after"] for change in changes):
        row["amount"] = f"{int.from_bytes(base64.b64decode(row['amount'])) / 100:.2f}"
    path.write_text("\n".join(map(json.dumps, changes)))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_reported_file_gives_its_values(tmp_path, case):
    folder = shutil.copytree(case, tmp_path / "case", copy_function=shutil.copyfile)
    job = folder / "job.yaml"
    if case.name in REMEDIES:
        cause, settings = REMEDIES[case.name]
        assert case.parent.name == "setting" and main(["check", str(job)])
        with pytest.raises(FastGameError) as refusal:
            run_job(read_job(job))
        assert cause in str(refusal.value) and not (folder / "out").exists()
        if isinstance(settings, tuple):
            job.write_text(job.read_text().replace(*settings))
        elif settings:
            job.write_text(job.read_text().replace("input: {", f"input: {{{settings}, ", 1))
        else:
            write_decimals_as_text(folder / "e.jsonl")
    assert not main(["check", str(job)])
    run_job(read_job(job))
    rows = map(json.loads, max(folder.glob("out/releases/*")).read_text().splitlines())
    found = {f"{row['release']}/{row['query']}": row["estimate"] for row in rows}
    expected = json.loads((case / "expected.json").read_text())
    assert found == pytest.approx(expected, abs=0.05)
