"""Fits the BLT coefficients that ship in core/noise/blt_fits.json, one set for each T = 2^h.

Privacy does not rest on the fit: the sensitivity is computed from whatever coefficients are used.
"""

import json

import numpy as np
from scipy.optimize import minimize

from fastgame_beam.core.noise.blt import FITS, BufferedToeplitz


def candidate(horizon: int, parameters: np.ndarray) -> BufferedToeplitz:
    """Places poles and zeros in turn along a logarithmic axis, so that any input is valid."""
    spacings = np.exp(parameters)
    spacings *= min(1, 33 / spacings.sum())  # or the slowest decay would round to 1
    points = np.exp(-np.cumsum(spacings))[::-1]
    rates, roots = points[0::2], points[1::2]
    weights = [
        np.prod(roots - rate) / np.prod(np.delete(rates, i) - rate) for i, rate in enumerate(rates)
    ]
    return BufferedToeplitz(horizon, tuple((1 - rates).tolist()), tuple(map(float, weights)))


def fit(height: int) -> BufferedToeplitz:
    horizon, buffers = 2**height, 2 + height // 5

    def worst_variance(parameters: np.ndarray) -> float:
        mechanism = candidate(horizon, parameters)
        return mechanism.sensitivity * float(mechanism.covariance(horizon, horizon))

    start = np.full(2 * buffers, np.log((height * np.log(2) + 1) / (2 * buffers)))
    bounds = [(value - 2, value + 1) for value in start]
    found = minimize(worst_variance, start, bounds=bounds, method="SLSQP", options={"eps": 1e-3})
    return candidate(horizon, found.x)


def main() -> None:
    fits = [BufferedToeplitz(1, (), ()), *(fit(height) for height in range(1, 41))]
    lines = [json.dumps({"decays": f.decays, "weights": f.weights}) for f in fits]
    FITS.write_text("[\n" + ",\n".join(lines) + "\n]\n")
    for f in fits:
        variance = f.sensitivity * f.covariance(f.horizon, f.horizon) / 2
        print(f"T = {f.horizon:,}: {len(f.decays)} buffers, variance x rho = {variance:.3f}")


if __name__ == "__main__":
    main()
