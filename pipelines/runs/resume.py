"""Matches a job with its state and its output, so that each step is published once.

A launch calls `load_checkpoint`, then `resume`. Each run that it makes then ends in `next_commit`,
`StateFolder.commit` and `finish`. A commit is the file that records a finished run. Its outbox
holds the files that the run rendered, which `finish` copies to the public output, again after a
crash. A claim is the job's entry in a ledger, which adds up the budgets of several jobs.

A step that was published twice, with different noise, would let a reader average the noise away.
Hence the refusals here of a state that is missing, stale or another job's.
"""

import json
from dataclasses import replace
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.version import VERSION
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs import ledger
from fastgame_beam.pipelines.runs.fixed_settings import check_settings, next_fixed_settings
from fastgame_beam.pipelines.runs.job_changes import apply_edits, raises_horizon
from fastgame_beam.pipelines.runs.run_files import STATE_KINDS, Piece, of_kind, pieces_of, read_pack
from fastgame_beam.pipelines.runs.state_folder import RUN_KEY, Commit, StateFolder, job_id
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.manifests import later_manifests, manifest_name
from fastgame_beam.transforms.outputs.output_folder import (
    MANIFEST,
    StepWriter,
    as_json,
    latest_step,
    publish,
    read_manifest,
    release_name,
)
from fastgame_beam.transforms.planning.changes import as_stored


def load_checkpoint(job: Job) -> tuple[Job, Commit]:
    """Returns the job with its stored noise parameters, and its last commit. It writes nothing.

    A job that has not run has a commit numbered 0, which is not stored.
    """
    job = replace(job, plan=replace(job.plan, keeps_events_past_horizon=True))
    commit = _last_commit(job)
    if commit is None:
        ledger.claim(job, job_id(_claimed_key(job) or new_noise_key()), only_check=True)
        return job, Commit(0, job.fixed, {})
    noise_key = storage.read(StateFolder(job.state).key_file(commit))
    job = apply_edits(job.seeded(noise_key), commit)
    ledger.claim(job, commit.manifest["job_id"], only_check=True)
    return job, commit


def resume(job: Job, commit: Commit, noise_key: bytes | None = None) -> tuple[Job, Commit]:
    """Prepares the job and commit from `load_checkpoint` for a run. The caller holds the lock.

    The last commit is published in full. A job that has not run gets a key, by default a fresh one.
    Only a launch that is given the job's key as `noise_key` draws its noise from that key alone.
    """
    if commit.number:
        _recover(job, commit)
    else:
        job, commit = _begin(job, noise_key or _claimed_key(job) or new_noise_key())
    repeatable = noise_key == storage.read(StateFolder(job.state).key_file(commit))
    return _with_notes(job, commit), replace(commit, repeatable=repeatable)


def _begin(job: Job, noise_key: bytes) -> tuple[Job, Commit]:
    """Stores the key of a job that has not run, and gives it hash seeds and a manifest."""
    state = StateFolder(job.state)
    job = job.seeded(noise_key)
    commit = Commit(0, job.fixed, job.manifest(job_id(noise_key)), job.live, holds=True)
    state.tidy(commit)
    if not storage.exists(state.key_file(commit)):
        storage.create_once(state.unclaimed_file(commit.manifest["job_id"]), b"", secret=True)
        storage.create_once(state.key_file(commit), noise_key, secret=True)
    return job, commit


def _recover(job: Job, commit: Commit) -> None:
    """Finishes whatever the last run left undone."""
    if _is_pending(job, commit):
        finish(job, commit)
        _check_output(job, commit)
    StateFolder(job.state).tidy(commit)
    ledger.claim(job, commit.manifest["job_id"])  # it has published, even if no step is left
    _restate(replace(job, plan=as_stored(job.plan, commit.manifest)))


def _claimed_key(job: Job) -> bytes | None:
    """Returns the key of a first run that died between its claim on the ledger and its commit.

    That run published nothing, so its key and its claim are used again. A copy of the project must
    not use them too, or two jobs would publish under one claim. A copy that was made before the
    claim has a key that is marked as unclaimed, and one made after it has another output path.
    """
    state = StateFolder(job.state)
    for claim in ledger.read_claims(job.ledger.path) if job.ledger else ():
        key_file = f"{job.state}/noise-{claim['job_id']}.key"
        if (
            claim["output"] == job.output.path
            and storage.exists(key_file)
            and not storage.exists(state.unclaimed_file(claim["job_id"]))
        ):
            return storage.read(key_file)
    return None


def _last_commit(job: Job) -> Commit | None:
    """Returns the last commit, if any. Refuses a job that does not fit its state or its output.

    The state must exist if the output does, and have its noise key. The job file must have only
    permitted edits. The output must be this job's, and neither ahead of the state nor missing its
    steps. The *packs* (files of saved state or unpublished output) must match their checksums.
    """
    state = StateFolder(job.state)
    output = job.output.path
    commit = state.latest()
    published = read_manifest(output)
    if commit is None:
        if published is not None or latest_step(output):
            raise FastGameError(
                f"{output} holds a job's output, but {state.path} has no state for it. A run with "
                "fresh noise would spend the budget twice. Point `--state` at the job's state "
                "folder, or restore that folder."
            )
        return None
    state.check_key(commit)
    check_settings(job, commit)
    if published is not None and published.get("job_id") != commit.manifest["job_id"]:
        raise FastGameError(f"{output} and the state in {state.path} belong to different jobs.")
    _check_not_older(job, commit)
    pending = _is_pending(job, commit)
    needed = commit.packs if pending else of_kind(commit.packs, *STATE_KINDS)
    try:
        for pack in needed:
            next(read_pack(pack, f"{state.path}/{commit.run}"))  # which verifies its checksum
    except FastGameError as error:
        raise state.damaged(str(error)) from None
    if not pending:
        _check_output(job, commit)
    return commit


def _is_pending(job: Job, commit: Commit) -> bool:
    """Whether a crash cut a commit's publishing short, and its output is there to finish."""
    if storage.exists(f"{job.state}/{commit.run}/published"):
        return False
    return commit.number == 1 or read_manifest(job.output.path) is not None


def next_commit(job: Job, before: Commit) -> tuple[Commit, list[Piece]]:
    """Returns the commit that follows `before`, and a manifest to publish if the job changed.

    It is the last thing before a commit, so the job's claim on its ledger is made here.
    """
    if not before.number:
        storage.remove(StateFolder(job.state).unclaimed_file(before.manifest["job_id"]))
    ledger.claim(job, before.manifest["job_id"])
    manifest = job.manifest(before.manifest["job_id"])
    commit = replace(
        before,
        number=before.number + 1,
        manifest=manifest,
        fixed=next_fixed_settings(job, before),
        holds=before.holds or raises_horizon(job, before),
        library_version=VERSION,
    )
    if not before.number:
        return commit, [(f"outbox/0/{MANIFEST}", as_json(manifest))]
    if _changeable(manifest) == _changeable(before.manifest):
        return commit, []
    # The job changed. Published files are never rewritten, so it gets a further, numbered manifest.
    name = manifest_name(max(before.number, _last_manifest(job.output.path)) + 1)
    first = {} if job.live else {"from_step": before.released + 1}
    return commit, [(f"outbox/0/{name}", as_json(manifest | first))]


def _changeable(manifest: dict[str, Any]) -> list[Any]:
    """The parts of a manifest whose change calls for a new manifest file."""
    releases = [
        (each["queries"], each.get("last_step"), each.get("allowance"))
        for each in manifest["releases"].values()
    ]
    return [manifest["steps"], manifest["snapshot_every"], releases]


def finish(job: Job, commit: Commit) -> None:
    """Publishes a commit's outbox. It can be cut short and repeated."""
    state = StateFolder(job.state)
    folder = f"{state.path}/{commit.run}"
    outbox = pieces_of(commit.packs, folder, "outbox")
    # A piece is named `<number>/<path in the output>`, and the number only sets the order.
    StepWriter(job.output).write_all((name.partition("/")[2], data) for name, data in outbox)
    if rejects := b"".join(lines for _, lines in pieces_of(commit.packs, folder, "rejects")):
        storage.create_once(rejects_file(job, commit), rejects, secret=True)
    storage.create_once(f"{folder}/published", b"", secret=True)
    for pack in of_kind(commit.packs, "outbox", "rejects"):
        storage.remove(f"{folder}/{pack['file']}")
    storage.remove(f"{folder}/{RUN_KEY}")
    state.tidy(commit)


def rejects_file(job: Job, commit: Commit) -> str:
    return f"{job.state}/rejects/run-{commit.number:06d}.jsonl"


def _with_notes(job: Job, commit: Commit) -> Job:
    """Adds the warnings that a launch should give of the job's guarantee."""
    notes = list(job.notes)
    if note := job.plan.precision_note():
        notes.append(note)
    if StateFolder(job.state).is_copy(commit):
        notes.append(
            f"This state is a copy of {commit.folder}. Publish the new steps of only one of the "
            "two: together they spend the budget about twice, and no ledger counts that."
        )
    return replace(job, notes=tuple(notes))


def _last_manifest(path: str) -> int:
    """The number of an output's last manifest. That of `manifest.json` is 1."""
    return max((number for number, _ in later_manifests(path)), default=1)


def _read_last_manifest(path: str) -> tuple[int, dict[str, Any]]:
    """The number of an output's last manifest, and what it says."""
    number = _last_manifest(path)
    file = f"{path}/{manifest_name(number) if number > 1 else MANIFEST}"
    try:
        return number, dict(json.loads(storage.read(file)))
    except (ValueError, TypeError):
        raise FastGameError(f"{file} is damaged. Restore it from a copy.") from None


def _restate(job: Job) -> None:
    """Publishes a further manifest if the last one's guarantee is not what would be stated today.

    That corrects a guarantee that left out finite precision, even if no step is left to release.
    """
    number, stated = _read_last_manifest(job.output.path)
    corrected = stated | job.plan.statement()
    if corrected != stated:
        publish(job.output, manifest_name(number + 1), as_json(corrected))


def _check_output(job: Job, commit: Commit) -> None:
    """Refuses an output that lacks its manifest, or the last step that the state published."""
    output = job.output
    last = f"{output.path}/{release_name(commit.released, output.format)}"
    if read_manifest(output.path) is None or (commit.released and not storage.exists(last)):
        raise FastGameError(
            f"The state in {job.state} has published before, but its output is missing from "
            f"{output.path}. Releasing those steps again could reveal the difference. Point "
            "`--output` at the job's output folder, or restore that folder."
        )
    _read_last_manifest(output.path)  # refuses a damaged one


def _check_not_older(job: Job, commit: Commit) -> None:
    """Refuses a state that is behind its output. A stream's sink checks that for itself."""
    if not commit.live and (latest := latest_step(job.output.path)) > commit.released:
        raise FastGameError(
            f"{job.output.path} has step {latest}, but the state in {job.state} ends before it, "
            "as an old copy would. Use the latest state."
        )
