"""Noise, calibration, sketches and estimators, with no Beam."""
