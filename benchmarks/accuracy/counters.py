"""The noise of one counter over time, beside other mechanisms."""

import contextlib
import warnings

import dpcrpy
import numpy as np
from scipy import linalg

from benchmarks.accuracy.measure import RHO
from benchmarks.accuracy.section import Section, new_figure
from fastgame_beam.core import Privacy
from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.sampler import Noise

_HEIGHT = 10
_HORIZON = 2**_HEIGHT
_KEY = bytes(32)
_OURS = {
    "the paper's tree": Privacy(RHO, calibration="paper"),
    "**FastGaMe, exact calibration**": Privacy(RHO),
    "**BLT**": Privacy(RHO, mechanism="blt"),
}


def _sampled(privacy: Privacy) -> Floats:
    """The variance at each step, over many counters."""
    budget, cells = privacy.budget(_HORIZON), np.arange(50_000)
    noise = Noise(budget.mechanism, _KEY, len(cells))
    unit = [np.mean(noise.read(step, cells) ** 2) for step in range(1, _HORIZON + 1)]
    return budget.scale(1) ** 2 * np.array(unit)


def _of_dpcrpy() -> dict[str, Floats]:
    """The variance that each mechanism states at each step. Some stop one step short."""
    sizes = {"TwoLevel": 32, "AuBCRComp": _HORIZON, "KTCRComp": _HORIZON}
    sizes |= dict.fromkeys(("BinMech", "Honaker", "BCRG", "ABCRG"), _HEIGHT)
    variances = {}
    for name, size in sizes.items():
        gaussian = dpcrpy.noiMech.GaussNoiMech(sigma0=(2 * RHO) ** -0.5)
        with contextlib.redirect_stdout(None), warnings.catch_warnings(action="ignore"):
            counter = getattr(dpcrpy, name)(size, noiMech=gaussian)  # one of them runs a solver
            stated = [counter.dpRelease(0)[1] for _ in range(counter.size())]
        variances[f"dpcrpy `{name}`"] = np.array(stated, float)
    return dict(sorted(variances.items(), key=lambda pair: -pair[1].mean()))


def one_counter() -> Section:
    fresh = {"a fresh Gaussian release each step": np.full(_HORIZON, _HORIZON / (2 * RHO))}
    theirs, ours = _of_dpcrpy(), {name: _sampled(privacy) for name, privacy in _OURS.items()}
    (paper, fastgame, blt), best = ours.values(), list(theirs)[-1]
    figure = new_figure()
    axes = figure.subplots()
    for name, variances in (fresh | {best: theirs[best]} | ours).items():
        axes.semilogy(
            np.arange(len(variances)) + 1, variances, label=name.strip("*").replace("`", "")
        )
    axes.set(xlabel="step", ylabel="variance")
    axes.legend(loc=(0.5, 0.55), fontsize=9)
    targets = {
        "the paper's tree has variance 33, within 1%": abs(paper.mean() / 33 - 1) < 0.01,
        "FastGaMe and BLT are below every dpcrpy mechanism": (
            max(fastgame.mean(), blt.mean()) < theirs[best].mean()
        ),
    }
    rows: list[list[object]] = [[n, v.mean(), v.max()] for n, v in (fresh | theirs | ours).items()]
    return Section(["", "mean variance", "worst step"], rows, targets, figure)


def _square_root_variance(horizon: int) -> float:
    """Both factors have the series of (1 - x)^(-1/2) as their first column."""
    column = np.cumprod(1 - 0.5 / np.arange(1, horizon))
    return float(1 + column @ column) ** 2 / (2 * RHO)


def _covariance_gap() -> float:
    """The largest distance, in standard errors, from B B' at unevenly spaced steps."""
    mechanism, cells = BufferedToeplitz.fitted(_HORIZON), np.arange(400_000)
    steps = np.array([1, 2, 3, 7, 8, 40, 41, 300, 557, 1000, 1024])
    tail = np.power(mechanism.decays, np.arange(_HORIZON - 1)[:, None]) @ mechanism.weights
    rows = np.tril(linalg.toeplitz(np.append(1, tail)))[steps - 1]
    dense, noise = rows @ rows.T, Noise(mechanism, _KEY, len(cells))
    values = np.array([noise.read(step, cells) for step in steps])
    stderr = np.sqrt((np.outer(dense.diagonal(), dense.diagonal()) + dense**2) / len(cells))
    return float(np.max(np.abs(values @ values.T / len(cells) - dense) / stderr))


def blt() -> Section:
    """Coefficients are fitted at powers of two, so the horizons between are checked too."""
    between = [horizon for h in range(6, 20) for horizon in (2**h + 1, 3 * 2 ** (h - 1))]
    variances = {
        horizon: [
            *(privacy.budget(horizon).deviation(1) ** 2 for privacy in _OURS.values()),
            _square_root_variance(horizon),
        ]
        for horizon in (*(2**h for h in range(6, 21)), *between)
    }
    excess = {horizon: ours / root - 1 for horizon, (*_, ours, root) in variances.items()}
    worst, gap = max(excess.values()), _covariance_gap()
    targets = {
        f"over {len(excess)} horizons from 2^6 to 2^20, BLT is at most {worst:.2%} above the "
        "square root, within 2%": worst <= 0.02,
        f"at uneven steps, each sampled covariance is within {gap:.1f} standard errors of the "
        "dense matrix, under 4": gap < 4,
    }
    rows: list[list[object]] = [
        [f"2^{h}", *(f"{v:.2f}" for v in variances[2**h]), f"{excess[2**h]:+.2%}"]
        for h in range(6, 21, 2)
    ]
    header = ["T", "the paper's tree", "FastGaMe", "BLT", "square root", "BLT's excess"]
    return Section(header, rows, targets)
