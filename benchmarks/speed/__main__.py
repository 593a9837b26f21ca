"""Prints the table of docs/performance.md. Arguments choose among its parts, named below."""

import importlib
import logging
import sys
from pathlib import Path

logging.disable(logging.WARNING)
print("| Work | Beside | Measured | Ratio | Target |\n|---|---|---|---|---|")
for name in sys.argv[1:] or ("files", "jobs", "streaming", "in_memory"):
    part = importlib.import_module(f"benchmarks.speed.{name}")
    for ratio in part.ratios():
        print(ratio.row(), flush=True)
    if hasattr(part, "plot"):
        part.plot(Path("docs/images/cost.png"))
