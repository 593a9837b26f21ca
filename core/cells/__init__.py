"""Exact counters, and the one place where they meet noise. It may import `release` and below."""
