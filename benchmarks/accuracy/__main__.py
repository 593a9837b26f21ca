"""`python -m benchmarks.accuracy [SECTION...]`. It fails if a target is missed."""

import sys

from benchmarks.accuracy import claims, counters, on_flights, people, periods, shapes
from benchmarks.accuracy.section import rewrite_page

SECTIONS = {
    "people": people.protected,
    "periods": periods.covariance,
    "greedy": periods.greedy,
    "unit-time": periods.time,
    "flight-ranges": on_flights.ranges,
    "flight-keys": on_flights.keys,
    "shapes": shapes.made_up,
    "counter": counters.one_counter,
    "blt": counters.blt,
    "space": claims.range_space,
    "regimes": claims.join_regimes,
}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"There is no section {min(unknown)}. Choose from: {', '.join(SECTIONS)}.")
    missed = []
    for name in names or SECTIONS:
        section = SECTIONS[name]()
        print(f"{name}\n\n{section.markdown()}\n", flush=True)
        rewrite_page(name, section)
        missed += [target for target, met in section.targets.items() if not met]
    print(f"Missed: {'; '.join(missed)}" if missed else "Every target is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
