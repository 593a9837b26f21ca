"""`PrivateMeans`, a Beam transform that averages a value by key, with differential privacy.

Each value is clipped to public bounds, since noise can hide only a bounded contribution: otherwise
one extreme value would show in the mean. Answers come at the end of each step, such as a day. The
class only declares the statistic: its base classes build the pipeline.
"""

import functools
from collections.abc import Iterable
from typing import Unpack

from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.means import means
from fastgame_beam.transforms.composites.single_release import ByKey, KeyFields, Options
from fastgame_beam.transforms.inputs.elements.user_records import Field


class PrivateMeans(ByKey):
    """Publishes private running means of a clipped value, by key.

    It takes a PCollection of records, bounded or not, and gives a PCollection of `Answer`s in the
    global window: one for each key at each step. The interval of a key with few events widens to
    the bounds. For ad hoc queries, pass a dict of `events` and timestamped `queries`. A query is a
    listed key, or a pair of a name and such a key.

    A field is a dotted name, or a function of the record. Input in fixed or session windows is
    merged into one stream under one budget. Other windows could repeat a record, and are refused.

    Args:
        key: the field to group by, or a list of fields. Without it there is one `total`.
        keys: the keys to publish at every step: a list, a list for each field, or the `Path` of a
            CSV file. A list is public, so never take it from the data. `"discover"` publishes the
            keys that enough events share (private partition selection).
        value: required. The numeric field. A record that lacks it is left out.
        bounds: required. The public `(min, max)` to which each value is clipped.
        steps: required. The `Steps` at whose ends answers are released.
        privacy: required. The `Privacy` budget, all of which this transform spends.
        unit: a `Unit`, to protect all that one person does. Without it, one event is protected.
        sign: a field that holds +1 to insert an event, or -1 to delete one.
        time: a field that holds the event's time, in place of its Beam timestamp.
        time_unit: of a time that is a number; by default `"s"`.
        time_format: a `strptime` pattern, for a time that is text but not ISO 8601.
        timezone: of a time that names none; by default UTC.
        id: a field, or a list of them, that names a record, so that a repeat counts once.
        output: an `Output` folder, to which each step is also written, once.
        key_file: the path of a noise key, which makes the noise repeatable. Never use one key for
            two streams. Without it, keys are drawn on the workers and kept in Beam state.
        edition: 1 or 2: the version of the rules for reading input and for noise, which a running
            pipeline cannot change. Give a new pipeline 2, and 1 to one that began without it. The
            default is 2 only if it is surely new: no `key_file`, and bounded input or an empty
            `output`.
        name: the `release` of its answers; by default its kind.
        window: such as `"7d"`, for answers over that long in place of running ones.
        allowance: the number of events that a unit may add to a key in every period, or `"auto"` to
            choose that privately from the data. It replaces the allowance of `unit`, which must
            have one.
        cells_per_key: how many adjacent cells share a Beam key. It changes no answer.

    Examples:
        This rho makes the noise negligible. Real data needs one such as 0.5.

        >>> import apache_beam as beam
        >>> from fastgame_beam.core import Privacy
        >>> from fastgame_beam.transforms import PrivateMeans, Steps
        >>> records = [
        ...     {"at": "2024-01-01", "shop": "north", "paid": 30},
        ...     {"at": "2024-01-02", "shop": "north", "paid": 250},
        ... ]
        >>> private = PrivateMeans(
        ...     key="shop",
        ...     keys=["north"],
        ...     value="paid",
        ...     bounds=(0, 100),
        ...     steps=Steps("2024-01-01", "1d", 2),
        ...     privacy=Privacy(rho=1e12),
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     answers = pipeline | beam.Create(records) | private
        ...     _ = answers | beam.Map(lambda row: print(row.step, row.query, round(row.estimate)))
        1 north 30
        2 north 65
    """

    def __init__(
        self,
        key: KeyFields = None,
        keys: Iterable[object] = (),
        *,
        value: Field,
        bounds: tuple[float, float],
        **options: Unpack[Options],
    ) -> None:
        # "value" names the internal column into which the user's `value` field is read.
        design = functools.partial(means, value=("value", Bounds(*bounds)))
        super().__init__("means", design, key, keys, options, {"value": value})
