"""`make demo`: runs configs/flights.yaml on the flights, and sets its answers beside the truth."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from benchmarks.flights import flights, write_avro
from fastgame_beam.pipelines.console import table

JOB, FOLDER = Path("configs/flights.yaml"), Path("demo")


def true_answers() -> dict[tuple[str, str], int]:
    """Counted with pandas, and none of the library's code."""
    data, releases = flights().to_pandas(), yaml.safe_load(JOB.read_text())["releases"]
    truth = {("by_dest", key): int(count) for key, count in data.dest.value_counts().items()}
    for name, rectangle in releases["delays"]["queries"].items():
        inside = data
        for field, axis in releases["delays"]["dimensions"].items():
            low, high = rectangle.get(field, (axis["min"], axis["max"]))
            inside = inside[inside[field].between(low, high, inclusive="left")]
        truth["delays", name] = len(inside)
    jfk, lga = (data.tailnum[data.origin == origin].value_counts() for origin in ("JFK", "LGA"))
    return truth | {("shared_planes", "size"): int((jfk * lga).sum())}


def fastgame(*arguments: object) -> None:
    print("\n$ fastgame", *arguments, flush=True)
    command = [sys.executable, "-m", "fastgame_beam.pipelines.cli", *map(str, arguments)]
    subprocess.run(command, check=True)


def main() -> None:
    if not (FOLDER / "flights.avro").exists():
        print(f"Writing {flights().num_rows:,} flights to {FOLDER}/flights.avro...", flush=True)
        write_avro(flights(), FOLDER / "flights.avro")
    # The flights are public. With private data, starting again would spend the budget again.
    for name in ("out", "out-state"):
        shutil.rmtree(FOLDER / name, ignore_errors=True)
    fastgame("run", JOB)

    last, truth = max((FOLDER / "out/releases").iterdir()), true_answers()
    rows = [
        [
            r["release"],
            r["query"],
            round(r["estimate"]),
            r["stddev"],
            truth[r["release"], r["query"]],
        ]
        for r in map(json.loads, last.read_text().splitlines())
    ]
    print(f"\nThe last private answers, from {last}, beside the true ones:\n")
    print(table(["release", "query", "private", "stddev", "true"], rows))
    fastgame("report", FOLDER / "out")


if __name__ == "__main__":
    main()
