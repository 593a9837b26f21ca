"""A job with each kind that has keys, and events for it."""

import numpy as np

from tests.support import Project

LISTED = {"key": "key", "keys": ["a", "b"]}
FOUND = {"key": "key", "keys": "discover"}
VALUE = {"value": {"field": "x", "min": 0, "max": 50}}
RELEASES = {
    "all": {"kind": "counts"},
    "spent": {"kind": "sums", **VALUE},
    "pairs": {"kind": "counts", "key": ["key", "side"], "keys": [["a", "l"], ["b", "r"]]},
    "mean": {"kind": "means", **LISTED, **VALUE},
    "recent_mean": {"kind": "means", **VALUE, "window": "2d"},
    "ever": {"kind": "distinct", **LISTED},
    "people": {"kind": "distinct", **LISTED, "per": "4d"},
    "any_people": {"kind": "distinct", **LISTED, "per": "4d", "sketch": {"width": 512}},
    "found": {"kind": "counts", **FOUND},
    "found_pairs": {"kind": "counts", **FOUND, "key": ["key", "side"]},
    "found_sum": {"kind": "sums", **FOUND, **VALUE},
    "found_mean": {"kind": "means", **FOUND, **VALUE},
    "found_people": {"kind": "distinct", **FOUND, "per": "4d"},
}


def events():
    """No user has over 12. The key `late` begins at step 5, and one user alone has `lone`."""
    draw, made = np.random.default_rng(0), []
    for user in range(600):
        for step in draw.integers(1, 9, draw.integers(1, 13)).tolist():
            key = str(draw.choice(["a", "a", "a", "b", "b", "c", "late" if step > 4 else "a"]))
            side, x = str(draw.choice(["l", "r"])), float(draw.integers(0, 40) + step)
            made.append({"step": step, "key": key, "user": str(user), "side": side, "x": x})
    return [*made, {"step": 2, "key": "lone", "user": "alone", "side": "l", "x": 1.0}]


def project_of(folder, rho=1e16, only=RELEASES, unit=None):
    project = Project(
        folder,
        privacy={"rho": rho, "unit": {"field": "user"} | (unit or {"max_events": 12})},
        releases={name: RELEASES[name] for name in only},
        output={"path": "out", "snapshot_every": 2},
    )
    project.add("events", events())
    return project
