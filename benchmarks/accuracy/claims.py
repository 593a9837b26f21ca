"""The paper's claims about error against space, in measurement."""

from collections.abc import Mapping

import numpy as np

from benchmarks.accuracy import on_flights
from benchmarks.accuracy.measure import DAYS, PAPER, RHO
from benchmarks.accuracy.section import Section, new_figure
from benchmarks.accuracy.shapes import at_last_step
from fastgame_beam.core import Privacy, Sketch

_LAST = np.array([DAYS])
_KEYS = 16
# Each regime's events a key, its widths as powers of two, and the width's exponent in the paper.
# The L1 bound holds once a row seldom has a collision, and until noise hides that.
_REGIMES = {
    "collisions, L2 bound": (1000, (2, 4, 6), -0.5),
    "collisions, L1 bound": (1000, (9, 10, 11, 12), -1.0),
    "noise times noise": (10, (12, 14, 16), 0.5),
}


def _slope(errors: Mapping[int, float], widths: list[int]) -> float:
    return float(np.polyfit(np.log(widths), np.log([errors[w] for w in widths]), 1)[0])


def range_space() -> Section:
    square, widths = on_flights.DELAY_BY_DISTANCE, [4**k for k in range(2, 8)]
    stream = on_flights.points(*square, steps=_LAST)
    curves = {
        "the paper's": [stream.ranges(square, Sketch(width=w), 4, PAPER, "dyadic") for w in widths],
        "the default": [stream.ranges(square, Sketch(width=w), 4) for w in widths],
    }
    figure = new_figure()
    axes = figure.subplots()
    for label, results in curves.items():
        axes.loglog([r.cells for r in results], [r.rmse for r in results], "o-", label=label)
    first = curves["the paper's"][0]
    cells = first.cells * np.array([1, 64])
    axes.loglog(cells, first.rmse * first.cells / cells, ":", color="grey", label="1 / space")
    axes.set(xlabel="cells", ylabel="RMSE")
    axes.legend()
    paper = {w: result.rmse for w, result in zip(widths, curves["the paper's"], strict=True)}
    falling, flat = _slope(paper, widths[:3]), _slope(paper, widths[-2:])
    targets = {
        f"the paper's error first falls about as 1 / space (exponent {falling:.2f})": falling
        < -0.8,
        f"it then rests on the noise (exponent {flat:.2f})": abs(flat) < 0.1,
    }
    rows: list[list[object]] = [
        [width, *(value for result in results for value in (result.cells, result.rmse))]
        for width, *results in zip(widths, *curves.values(), strict=True)
    ]
    header = ["width", *(f"{label}: {what}" for label in curves for what in ("cells", "RMSE"))]
    return Section(header, rows, targets, figure)


def _relative_errors(frequency: int, runs: Mapping[int, int]) -> dict[int, float]:
    """By width, at one step, for sides that hold the same few keys."""
    items = np.array([(key, side) for key in range(_KEYS) for side in (0, 1)])
    few, static = at_last_step(items, np.full(len(items), frequency), 1), Privacy(RHO).budget(1)
    results = {width: few.join(Sketch(width=width), n, static) for width, n in runs.items()}
    return {width: result.rmse / result.truth for width, result in results.items()}


def join_regimes() -> Section:
    curves = {
        # In the L1 regime the error comes from rare runs, so it needs many.
        1000: _relative_errors(1000, {2**k: max(500, 2 ** (k + 1)) for k in range(2, 13)}),
        10: _relative_errors(10, {2**k: 200 for k in range(2, 17, 2)}),
    }
    shared = on_flights.by_key("tailnum", "JFK", "LGA", steps=_LAST)
    real = {4**k: shared.join(Sketch(width=4**k), 40) for k in range(2, 10)}

    figure = new_figure()
    axes = figure.subplots()
    for frequency, errors in curves.items():
        axes.loglog([*errors], [*errors.values()], ".-", label=f"{_KEYS} keys of {frequency:,}")
    axes.loglog([*real], [r.rmse / r.truth for r in real.values()], ".-", label="JFK x LGA")
    rows: list[list[object]] = []
    met = True
    for name, (frequency, powers, claimed) in _REGIMES.items():
        errors, own = curves[frequency], [2**power for power in powers]
        measured, span = _slope(errors, own), f"{own[0]:,} to {own[-1]:,}"
        met &= abs(measured - claimed) <= 0.2
        rows.append([name, frequency, span, f"{claimed:+.1f}", f"{measured:+.2f}"])
        guide = 0.6 * errors[own[1]] * (np.array(own) / own[1]) ** claimed
        axes.loglog(own, guide, ":", color="grey")
        axes.annotate(f"$b^{{{claimed:g}}}$", (own[1], 0.5 * guide[1]), color="dimgrey")
    axes.set(xlabel="width b", ylabel="RMS error / true size")
    axes.legend()
    header = ["regime", "events a key", "widths", "exponent claimed", "measured"]
    return Section(header, rows, {"each exponent is within 0.2 of the claim": met}, figure)
