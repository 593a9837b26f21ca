"""The output folder: everything in it is public, and is written once."""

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
_PAUSE_SECONDS = 30


def as_json(value: Any) -> bytes:
    return (json.dumps(value, indent=1, allow_nan=False) + "\n").encode()


@dataclass(frozen=True)
class Output:
    """Where to publish: one file a step, as `jsonl`, `avro` or `csv`, and a manifest.

    With `snapshot_every`, every so many steps and the last one also publish the noisy sketches.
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


def files_of(released: ReleasedStep, output: Output) -> Iterator[tuple[str, bytes]]:
    """A step's files by name. Its release comes last, so whoever sees it can read the rest."""
    for release, snapshot in released.snapshots.items():
        yield snapshot_name(released.step, release), snapshot
    yield release_name(released.step, output.format), released.render(output.format)


def publish(output: Output, name: str, data: bytes, draft: str | None = None) -> None:
    """The first write wins. A retry changes nothing, and other bytes are refused."""
    path = f"{output.path}/{name}"
    if not storage.create_once(path, data, draft=draft) and storage.read(path) != data:
        raise FastGameError(
            f"{path} is already out with other contents, from another job or another attempt. "
            "Going on could reveal the difference. A new job needs an empty folder."
        )


def latest_step(path: str, *, snapshots: bool = True) -> int:
    """The last step of which an output folder has a file, or 0. Earlier ones may be deleted."""
    folders = ["releases"]
    if snapshots:
        folders += [f"snapshots/{name}" for name in storage.names_in(f"{path}/snapshots")]
    names = (name for folder in folders for name in storage.names_in(f"{path}/{folder}"))
    return max(map(step_of, names), default=0)


class StepWriter:
    """Publishes steps in order, and never writes one that a later step has overtaken.

    Such a step may have been deleted, and may have had other contents. Listing a large folder at
    every step would be slow, so it is listed after a pause, or when steps do not follow on.
    """

    def __init__(self, output: Output) -> None:
        self._output = output
        self._step, self._at = -1, 0.0
        self._latest = 0

    def write(self, step: int, files: Iterable[tuple[str, bytes]]) -> bool:
        """Says whether the step's files are out."""
        out = [self._write(step, name, data) for name, data in files]
        return all(out)

    def write_all(self, files: Iterable[tuple[str, bytes]]) -> None:
        """Publishes the files of many steps, and manifests, in the order given."""
        with contextlib.closing(storage.drafted(self._output.path, files)) as drafts:
            for name, data, draft in drafts:
                if step := step_of(name):
                    self._write(step, name, data, draft)
                else:
                    publish(self._output, name, data, draft)

    def _write(self, step: int, name: str, data: bytes, draft: str | None = None) -> bool:
        if step - self._step not in (0, 1) or time.monotonic() - self._at > _PAUSE_SECONDS:
            self._latest = latest_step(self._output.path)
        if due := step >= self._latest or storage.exists(f"{self._output.path}/{name}"):
            publish(self._output, name, data, draft)
        self._step, self._at = step, time.monotonic()
        return due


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
    publish(output, MANIFEST, as_json(manifest))


def claim(output: Output, manifest: dict[str, Any]) -> None:
    """Starts an output folder, for a pipeline that has no Beam state yet."""
    check_no_releases(output.path)
    publish_manifest(output, manifest)
