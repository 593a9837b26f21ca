"""`make demo`: runs two jobs on the flights, and sets their answers beside the truth."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from benchmarks.flights import flights, write_avro
from fastgame_beam.core.prose import table

PLANES, ONE_EVENT = Path("configs/flights.yaml"), Path("configs/one_event.yaml")
VIEW = Path("configs/views/flights.yaml")
FOLDER = Path("demo")


def true_answers() -> dict[tuple[str, str], float]:
    """Counted with pandas, and none of the library's code."""
    data, releases = flights().to_pandas(), yaml.safe_load(ONE_EVENT.read_text())["releases"]
    truth = {("by_dest", key): int(count) for key, count in data.dest.value_counts().items()}
    for name, rectangle in releases["delays"]["queries"].items():
        inside = data
        for field, axis in releases["delays"]["dimensions"].items():
            low, high = rectangle.get(field, (axis["min"], axis["max"]))
            inside = inside[inside[field].between(low, high, inclusive="left")]
        truth["delays", name] = len(inside)
    jfk, lga = (data.tailnum[data.origin == origin].value_counts() for origin in ("JFK", "LGA"))
    last_week = data[data.time_hour.between("2013-12-24", "2013-12-31", inclusive="left")]
    for field in ("carrier", "origin"):
        truth |= {(f"by_{field}", k): int(n) for k, n in last_week[field].value_counts().items()}
    month = data[data.time_hour.between("2013-12-03", "2013-12-31", inclusive="left")]
    truth["flights", "total"] = len(last_week)
    truth["planes", "total"] = month.tailnum.nunique()
    truth["delay", "total"] = float(last_week.dep_delay.clip(-10, 60).mean())
    return truth | {("shared_planes", "size"): int((jfk * lga).sum())}


def fastgame(*arguments: object) -> None:
    print("\n$ fastgame", *arguments, flush=True)
    command = [sys.executable, "-m", "fastgame_beam.pipelines.cli", *map(str, arguments)]
    subprocess.run(command, check=True)


def show(job: Path, output: Path, promise: str, truth: dict[tuple[str, str], float]) -> None:
    # The flights are public. With private data, starting again would spend the budget again.
    for folder in (output, f"{output}-state"):
        shutil.rmtree(folder, ignore_errors=True)
    fastgame("run", job)
    last = max((output / "releases").iterdir())
    rows = [
        [*key, r["estimate"], r["stddev"], truth[key]]
        for r in map(json.loads, last.read_text().splitlines())
        for key in [(r["release"], r["query"])]
    ]
    print(f"\nThe answers in {last}, {promise}, beside the true ones:\n")
    print(table(["release", "query", "private", "stddev", "true"], rows))


def main() -> None:
    if not (FOLDER / "flights.avro").exists():
        print(f"Writing {flights().num_rows:,} flights to {FOLDER}/flights.avro...", flush=True)
        write_avro(flights(), FOLDER / "flights.avro")
    truth = true_answers()
    show(ONE_EVENT, FOLDER / "out", "which protect one flight", truth)
    fastgame("report", FOLDER / "out")
    show(PLANES, FOLDER / "planes", "which protect a plane all year", truth)
    fastgame("report", FOLDER / "planes", "--view", VIEW)


if __name__ == "__main__":
    main()
