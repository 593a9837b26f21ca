"""Forecasts errors and state from public parameters, for `fastgame plan` and `explain`."""
