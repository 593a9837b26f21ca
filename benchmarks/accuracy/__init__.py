"""Measures error, bias and interval coverage, and writes the tables of docs/accuracy.md."""
