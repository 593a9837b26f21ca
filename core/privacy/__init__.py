"""Budgets, their conversions, and the limit on a privacy unit. It may import `noise`."""
