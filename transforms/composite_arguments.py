"""Types and checks the keyword arguments shared by the public transforms, such as `PrivateCounts`.

Those transforms, called composites, take them as `**options`, so Python itself would not notice a
misspelt one. A misspelt `unit`, if ignored, would protect single events instead of whole people.

An edition is the version of the rules for reading input and for noise, which a pipeline keeps for
life, so that an upgrade of the library does not change what it counts.
"""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NotRequired, TypedDict

from fastgame_beam.core.editions import EDITION, FIRST_EDITION
from fastgame_beam.core.errors import FastGameError, one_of, whole_number
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.inputs.elements import user_records
from fastgame_beam.transforms.inputs.elements.user_records import Field
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.outputs.output_folder import Output
from fastgame_beam.transforms.planning.unit import Unit
from fastgame_beam.transforms.storage import folder_path

_CLASSES = {"steps": Steps, "privacy": Privacy, "unit": Unit | None, "output": Output | None}


class SharedOptions(TypedDict):
    """The arguments as a user passes them. Each composite's docstring explains them."""

    steps: Steps
    privacy: Privacy
    unit: NotRequired[Unit | None]
    sign: NotRequired[Field | None]
    time: NotRequired[Field | None]
    time_unit: NotRequired[str | None]
    time_format: NotRequired[str | None]
    timezone: NotRequired[str | None]
    id: NotRequired[Field | Sequence[Field] | None]
    output: NotRequired[Output | None]
    key_file: NotRequired[str | os.PathLike[str] | None]
    edition: NotRequired[int | None]


@dataclass(frozen=True)
class Arguments:
    """The arguments of `SharedOptions`, once checked.

    Attributes:
        steps: the stretches of time, such as days, at whose ends answers are published.
        privacy: the privacy budget.
        unit: who is protected, such as a customer. None protects single events.
        sign: the field that holds +1 to insert an event, or -1 to delete one.
        time: the field that holds the event's time. None uses the Beam timestamp.
        id: the fields that identify a record, so that a repeat counts once.
        reading: how times are parsed, from `time_unit`, `time_format` and `timezone`.
        output: a folder to which answers are also written.
        key_file: the path of the secret key from which noise is derived.
        edition: the edition that the user stated, if any.
    """

    steps: Steps
    privacy: Privacy
    unit: Unit | None
    sign: Field | None
    time: Field | None
    id: tuple[Field, ...]
    reading: Input
    output: Output | None
    key_file: str | None
    edition: int | None

    def reading_in(self, edition: int) -> Input:
        """How records are read. After edition 1, a date is by default in the steps' zone."""
        if edition == FIRST_EDITION:
            return replace(self.reading, edition=edition, date_timezone=None)
        return replace(self.reading, edition=edition)


def _id_fields(given: Field | Sequence[Field] | None) -> tuple[Field, ...]:
    """Returns the `id` argument, which may be one field, several or None, as a tuple."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Sequence):
        return (given,)
    if not given:
        raise FastGameError("`id` names no field. Name one, or leave it out.")
    return tuple(given)


def check_arguments(options: SharedOptions, known: Collection[str]) -> Arguments:
    """Refuses an argument that is not among the `known` ones, or that has the wrong type."""
    for name in options:
        one_of("argument", name, known)
    for name, wanted in _CLASSES.items():
        if not isinstance(options.get(name), wanted):
            raise FastGameError(f"Give `{name}={name.title()}(...)`.")
    key_file = options.get("key_file")
    if not isinstance(key_file, str | os.PathLike | None):
        raise FastGameError(
            "`key_file` is the path of a file that holds the key. The key itself would be "
            "copied into the job graph."
        )
    edition = options.get("edition")
    if edition is not None:
        edition = whole_number("edition", edition, FIRST_EDITION, EDITION)
    return Arguments(
        steps=options["steps"],
        privacy=options["privacy"],
        unit=options.get("unit"),
        sign=options.get("sign"),
        time=options.get("time"),
        id=_id_fields(options.get("id")),
        reading=user_records.reading(
            options.get("time_unit"),
            options.get("time_format"),
            options.get("timezone"),
            options["steps"].timezone,
        ),
        output=options.get("output"),
        key_file=None if key_file is None else folder_path(key_file),
        edition=edition,
    )
