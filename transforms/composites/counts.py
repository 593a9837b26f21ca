"""`PrivateCounts`, a Beam transform that counts records by key, with differential privacy.

An exact count that is published again and again shows when one person's record arrives. This adds
noise under one budget that covers all steps (the stretches of time, such as days, after which it
publishes). The class only declares the statistic: its base classes build the pipeline.
"""

from collections.abc import Iterable
from typing import Unpack

from fastgame_beam.core.sketches.counts import totals
from fastgame_beam.core.sketches.sizing import Sketch
from fastgame_beam.transforms.composites.single_release import ByKey, KeyFields, Options


class PrivateCounts(ByKey):
    """Publishes private running counts of records, by key.

    It takes a PCollection of records, bounded or not, and gives a PCollection of `Answer`s in the
    global window: one for each key at each step. For ad hoc queries, pass a dict of `events` and
    timestamped `queries`. A query is a key, or a pair of a name and a key.

    A field is a dotted name, or a function of the record. Input in fixed or session windows is
    merged into one stream under one budget. Other windows could repeat a record, and are refused.

    Args:
        key: the field to group by, or a list of fields. Without it there is one `total`.
        keys: the keys to publish at every step: a list, a list for each field, or the `Path` of a
            CSV file. A list is public, so never take it from the data. `"discover"` publishes the
            keys that enough events share (private partition selection).
        sketch: a `Sketch`, to count every key by hashing, so that any key can be asked.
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
        >>> from fastgame_beam.transforms import PrivateCounts, Steps
        >>> records = [
        ...     {"at": "2024-01-01", "shop": "north"},
        ...     {"at": "2024-01-02", "shop": "north"},
        ...     {"at": "2024-01-02", "shop": "south"},
        ... ]
        >>> private = PrivateCounts(
        ...     key="shop",
        ...     keys=["north", "south"],
        ...     steps=Steps("2024-01-01", "1d", 2),
        ...     privacy=Privacy(rho=1e12),
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     answers = pipeline | beam.Create(records) | private
        ...     _ = answers | beam.Map(lambda row: print(row.step, row.query, round(row.estimate)))
        1 north 1
        1 south 0
        2 north 2
        2 south 1
    """

    def __init__(
        self,
        key: KeyFields = None,
        keys: Iterable[object] = (),
        *,
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__("counts", totals, key, keys, options, sketch=sketch)
