"""`PrivateDistinctCounts`, a Beam transform for noisy counts of distinct people by key.

A unit is the person or thing that is protected. Only its first event on a key counts in a period or
window, and noise hides whether it was there at all. Its allowance limits how many keys it can count
on. Answers come at the end of each step, such as a day. The base classes build the pipeline.
"""

from collections.abc import Iterable
from datetime import timedelta
from typing import Unpack

from fastgame_beam.core.sketches.distinct import distinct
from fastgame_beam.core.sketches.sizing import Sketch
from fastgame_beam.transforms.composites.single_release import ByKey, KeyFields, Options


class PrivateDistinctCounts(ByKey):
    """Publishes private running counts of distinct units, such as people, by key.

    It takes a PCollection of records, bounded or not, and gives a PCollection of `Answer`s in the
    global window: one for each key at each step. For ad hoc queries, pass a dict of `events` and
    timestamped `queries`. A query is a key, or a pair of a name and a key. Counts in a window or
    a period take none.

    A field is a dotted name, or a function of the record. Input in fixed or session windows is
    merged into one stream under one budget. Other windows could repeat a record, and are refused.

    Args:
        key: the field to group by, or a list of fields. Without it there is one `total`.
        keys: the keys to publish at every step: a list, a list for each field, or the `Path` of a
            CSV file. A list is public, so never take it from the data. `"discover"` publishes the
            keys that enough events share (private partition selection).
        per: a period, such as `"7d"`, in which counting begins again; by default the unit's.
        sketch: a `Sketch`, to count every key by hashing, so that any key can be asked.
        steps: required. The `Steps` at whose ends answers are released.
        privacy: required. The `Privacy` budget, all of which this transform spends.
        unit: required. The `Unit` that is counted, and protected.
        sign: not for this kind, which takes no deletions.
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
        window: such as `"28d"`, for the units seen in that long, in place of those of a period.
        allowance: replaces that of `unit`, which must have one. An allowance of a keeps a unit that
            is on a^2 keys in every period or window. `"auto"` chooses it privately from the data.
        cells_per_key: how many adjacent cells share a Beam key. It changes no answer.

    Examples:
        This rho makes the noise negligible. Real data needs one such as 0.5.

        >>> import apache_beam as beam
        >>> from fastgame_beam.core import Privacy
        >>> from fastgame_beam.transforms import PrivateDistinctCounts, Steps, Unit
        >>> records = [
        ...     {"at": "2024-01-01", "user": "u1"},
        ...     {"at": "2024-01-02", "user": "u1"},
        ...     {"at": "2024-01-02", "user": "u2"},
        ... ]
        >>> private = PrivateDistinctCounts(
        ...     unit=Unit("user", max_events=1),
        ...     steps=Steps("2024-01-01", "1d", 2),
        ...     privacy=Privacy(rho=1e12),
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     answers = pipeline | beam.Create(records) | private
        ...     _ = answers | beam.Map(lambda row: print(row.step, row.query, round(row.estimate)))
        1 total 1
        2 total 2
    """

    def __init__(
        self,
        key: KeyFields = None,
        keys: Iterable[object] = (),
        *,
        per: str | timedelta | None = None,
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__("distinct", distinct, key, keys, options, sketch=sketch, per=per)
