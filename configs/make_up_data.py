"""Makes up the input of an example job in `made_up/`. No real person is in it.

    python configs/make_up_data.py mobility demo/mobility
    fastgame run configs/made_up/mobility.yaml

Each job has a module of the same name beside it, whose `write` makes one Parquet file a day.
"""

import argparse
import runpy
from pathlib import Path

JOBS = Path(__file__).parent / "made_up"


def main() -> None:
    parser = argparse.ArgumentParser(description="Makes up the input of an example job.")
    parser.add_argument("job", choices=sorted(path.stem for path in JOBS.glob("*.yaml")))
    parser.add_argument("folder", type=Path, help="where to write the files")
    parser.add_argument("--people", type=int, default=50_000, help="default: %(default)s")
    parser.add_argument("--days", type=int, default=30, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    given = parser.parse_args()
    if given.people < 1 or given.days < 1 or given.seed < 0:
        parser.error("--people and --days must be at least 1, and --seed at least 0.")
    given.folder.mkdir(parents=True, exist_ok=True)
    write = runpy.run_path(str(JOBS / f"{given.job}.py"))["write"]
    write(given.folder, given.people, given.days, given.seed)
    print(f"Wrote {given.days} days of made-up data to {given.folder}.")


if __name__ == "__main__":
    main()
