"""The report's sentences about a job, for readers who have not met differential privacy.

Both report pages use them, so that they give the same caveats. A manifest is the job's published
settings. Its `unit` is who is protected, such as a customer, or "event" if single events are. A
step is the stretch of time, such as a day, after which the job publishes each release (statistic).
"""

import re
from collections.abc import Mapping
from datetime import time, timedelta, tzinfo
from typing import Any
from xml.etree.ElementTree import Element

from fastgame_beam.core.prose import counted
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.core.steps import Steps, as_datetime
from fastgame_beam.core.written_times import zone_named
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.report.markup import tag

_WEAK_EPSILON = 20
_NOUNS = {"s": "second", "m": "minute", "h": "hour", "d": "day", "w": "week", "mo": "month"}


def heading_for(name: str) -> str:
    """Turns a name such as `by_carrier` into `By carrier`."""
    words = re.sub("[_.]", " ", name).strip() or name
    return words[0].upper() + words[1:]


def length_in_words(length: str) -> str:
    """Spells a length such as `7d` as `7 days`."""
    found = re.fullmatch(r"(\d+)([a-z]+)", length)
    if not found or found[2] not in _NOUNS:
        return length
    return counted(int(found[1]), _NOUNS[found[2]])


def zone_of(steps: Steps) -> tzinfo:
    return zone_named(steps.timezone or "UTC")


def last_moment(steps: Steps, step: int) -> str:
    """Names the end of a step. One that ends at midnight is named by its own last day."""
    end = as_datetime(steps.end(step)).astimezone(zone_of(steps))
    if end.time() == time():
        return (end - timedelta(days=1)).strftime("%-d %b %Y")
    return end.strftime("%-d %b %Y, %H:%M:%S").removesuffix(":00")


def protected_length(unit: dict[str, Any]) -> str | None:
    """The length of time that the budget of a manifest's `unit` covers, or None for all time."""
    protect = unit.get("protect", "all")
    if protect == "all":
        return None
    return str(unit["per"] if protect == "period" else protect)


def plain_guarantee(manifest: dict[str, Any]) -> str:
    """Says in one sentence whom the job protects."""
    unit = manifest["unit"]
    protected = "any one event"
    if unit != "event":
        protected = f"what any one {unit['field']} did"
        if length := protected_length(unit):
            protected += f" in any one period of {length_in_words(length)}"
    return (
        f"These figures have random noise added, so that together they reveal little about "
        f"{protected} (differential privacy, with epsilon = {manifest['epsilon']:.3g})."
    )


def weakness_warning(manifest: dict[str, Any]) -> Element | None:
    """Returns a warning if epsilon or delta is so large that the guarantee means nothing."""
    if manifest["epsilon"] <= _WEAK_EPSILON and manifest["delta"] < 1:
        return None
    return tag("p.warning", "With these settings, the guarantee is too weak to protect anyone.")


def clipping_note(folder: OutputFolder, titles: Mapping[str, str]) -> Element | None:
    """Says once which releases clip their values, since no interval allows for that."""
    clipped = [
        f"{title} has {clipping}."
        for name, title in titles.items()
        if (clipping := profile_of(folder.release(name).sketch).clipping)
    ]
    if not clipped:
        return None
    return tag("p.note", " ".join([*clipped, "The true value can lie outside the band."]))


def withdrawal_note(folder: OutputFolder) -> Element | None:
    """Names the steps that the operator withdrew, which no chart or table shows."""
    sentences = [
        f"The step to {last_moment(folder.steps, step)} was withdrawn ({note.reason})."
        for step, note in folder.withdrawn.items()
    ]
    if not sentences:
        return None
    if any(
        note.affects(release, note.step + 1)
        for note in folder.withdrawn.values()
        for release in note.affects_until
    ):
        sentences.append("Later figures that reach back over such a step still include its events.")
    return tag("p.warning", " ".join(sentences))
