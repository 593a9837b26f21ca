"""The output folder: everything in it is public, and is written once.

    manifest.json                       the guarantee, and every public parameter
    manifest-NNNNNN.json                the same, after each change to the job
    releases/step-NNNNNN.FORMAT         one step's answers
    snapshots/RELEASE/step-NNNNNN.snap  one release's noisy cells at a step
    allowances/step-NNNNNN.json         what `allowance: auto` chose at a step
    withdrawn/step-NNNNNN.json          the operator's note that a step is wrong

Two different versions of one step could be subtracted to remove the noise. So a file is never
replaced (rule 6 of docs/privacy.md).

A *step* is one round of answers, such as a day's, and a *release* is one statistic. A *composite*
is one of this library's Beam transforms. An *allowance* limits what one person adds to a release.
"""

import contextlib
import json
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.errors import FastGameError, one_of, whole_number
from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.release_files import FORMATS, ReleasedStep
from fastgame_beam.transforms.storage import folder_path

FORMAT_VERSION = 3  # the newest that a manifest can have
MANIFEST = "manifest.json"
_STEP_FILE = re.compile(r"(?:^|/)step-(\d+)\.\w+$")
_LIST_AGAIN_AFTER_SECONDS = 30


def as_json(value: Any) -> bytes:
    return (json.dumps(value, indent=1, allow_nan=False) + "\n").encode()


@dataclass(frozen=True)
class Output:
    """A folder to which a composite publishes each step once, with a manifest.

    `fastgame query`, `fastgame report` and `Published` read it. It also lets the composite refuse
    a restore from Beam state that is older than what was published.

    Args:
        path: A local folder, or a `gs://`, `s3://` or `azfs://` address. All in it is public.
        format: That of each step's file: `jsonl`, `avro` or `csv`.
        snapshot_every: Also publish the noisy sketches at every so many steps, and at the last.
            Readers can then ask new questions, at no cost in privacy.

    Examples:
        >>> Output("public/visits", "csv", snapshot_every=7).format
        'csv'
    """

    path: str
    format: str = "jsonl"
    snapshot_every: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", folder_path(self.path))
        one_of("format", self.format, FORMATS)
        if self.snapshot_every is not None:
            whole_number("snapshot_every", self.snapshot_every, 1, MAX_HORIZON)


def release_name(step: int, format: str) -> str:
    return f"releases/step-{step:06d}.{format}"


def snapshot_name(step: int, release: str) -> str:
    return f"snapshots/{release}/step-{step:06d}.snap"


def allowances_name(step: int) -> str:
    return f"allowances/step-{step:06d}.json"


def files_of(released: ReleasedStep, output: Output) -> Iterator[tuple[str, bytes]]:
    """A step's files by name. Its release comes last, so whoever sees it can read the rest."""
    for release, snapshot in released.snapshots.items():
        yield snapshot_name(released.step, release), snapshot
    if released.allowances:
        yield allowances_name(released.step), released.allowances
    yield release_name(released.step, output.format), released.render(output.format)


def publish(output: Output, name: str, data: bytes, draft: str | None = None) -> None:
    """Writes a public file once. A retry with the same bytes is harmless, and others are refused.

    `draft` is a copy that `storage.drafted` has already written to the disk.
    """
    path = f"{output.path}/{name}"
    if storage.create_once(path, data, draft=draft):
        return
    if _content(name, storage.read(path)) != _content(name, data):
        raise FastGameError(
            f"{path} is already out with other contents, from another job or another attempt. "
            "Going on could reveal the difference. A new job needs an empty folder."
        )


def _content(name: str, data: bytes) -> object:
    """Returns the part of a file that a retry must repeat: all but a manifest's library version."""
    if name.startswith("manifest"):
        with contextlib.suppress(ValueError, TypeError):
            return json.loads(data) | {"library_version": None}
    return data


def latest_step(path: str, *, snapshots: bool = True) -> int:
    """The last step of which an output folder has a file, or 0. Earlier ones may be deleted."""
    folders = ["releases"]
    if snapshots:  # and the other files that a step publishes before its release
        folders.append("allowances")
        folders += [f"snapshots/{name}" for name in storage.names_in(f"{path}/snapshots")]
    names = (name for folder in folders for name in storage.names_in(f"{path}/{folder}"))
    return max(map(step_of, names), default=0)


class StepWriter:
    """Publishes steps in order, and creates no file for a step older than the folder's latest.

    Such a step is *overtaken*. Its file may have been published with other contents and then
    deleted, so writing it could reveal a second version. Listing a large folder at every step would
    be slow, so it is listed only after a pause, or when the steps are not consecutive.
    """

    def __init__(self, output: Output) -> None:
        self._output = output
        self._previous_step = -1
        self._previous_write_time = 0.0
        self._latest_in_folder = 0

    def write(self, step: int, files: Iterable[tuple[str, bytes]]) -> bool:
        """Publishes one step's files. Returns False if the step had been overtaken."""
        published = [self._write(step, name, data) for name, data in files]
        return all(published)

    def write_all(self, files: Iterable[tuple[str, bytes]]) -> None:
        """Publishes the files of many steps, and manifests, in the order given."""
        with contextlib.closing(storage.drafted(self._output.path, files)) as drafts:
            for name, data, draft in drafts:
                if step := step_of(name):
                    self._write(step, name, data, draft)
                else:
                    publish(self._output, name, data, draft)

    def _write(self, step: int, name: str, data: bytes, draft: str | None = None) -> bool:
        follows_on = step - self._previous_step in (0, 1)
        paused = time.monotonic() - self._previous_write_time > _LIST_AGAIN_AFTER_SECONDS
        if paused or not follows_on:
            self._latest_in_folder = latest_step(self._output.path)
        # A file that exists goes to `publish` too, which checks that its bytes are the same.
        publishes = step >= self._latest_in_folder or storage.exists(f"{self._output.path}/{name}")
        if publishes:
            publish(self._output, name, data, draft)
        self._previous_step = step
        self._previous_write_time = time.monotonic()
        return publishes


def step_of(name: str) -> int:
    """The step of a file in an output folder, or 0."""
    return int(found[1]) if (found := _STEP_FILE.search(name)) else 0


def read_manifest(path: str) -> dict[str, Any] | None:
    """The manifest of an output folder, if it has one."""
    if not storage.exists(file := f"{path}/{MANIFEST}"):
        return None
    try:
        manifest = json.loads(storage.read(file))
        version = int(manifest["format_version"])
    except (ValueError, KeyError, TypeError):
        raise FastGameError(f"{file} is damaged, or is not ours. Restore it from a copy.") from None
    if version > FORMAT_VERSION:
        raise FastGameError(f"{file} has format version {version}. Upgrade fastgame-beam.")
    return dict(manifest)


def check_no_releases(path: str) -> None:
    """Refuses to let a pipeline that has no Beam state continue an output."""
    if latest_step(path):
        raise FastGameError(
            f"{path} already has releases, but this job started without the Beam state "
            "that made them. It would go on with other noise or other totals, and spend the "
            "budget twice. Restore the job from its checkpoint or savepoint, or update it in place."
        )


def publish_manifest(output: Output, manifest: dict[str, Any]) -> None:
    """Writes the first manifest."""
    publish(output, MANIFEST, as_json(manifest))


def claim(output: Output, manifest: dict[str, Any]) -> None:
    """Starts an output folder, for a pipeline that has no Beam state yet."""
    check_no_releases(output.path)
    publish_manifest(output, manifest)
