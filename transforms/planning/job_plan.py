"""Every public parameter of a job, settled before any data is read.

`settings/build_plan.py` builds a `Plan` from a job file or a composite's arguments. The Beam stages
run it, and its manifest is published so that readers can interpret the output.

Nothing in a plan may depend on private data, since it is published with no noise. A *release* is
one statistic, and *rho* is the privacy budget. A *unit* is whoever is protected, and its
*allowance* limits what it adds in each period of steps. A *term* is the run of periods that the
budget covers. The *horizon* is the number of steps.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.editions import EDITION, FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.guarantee import (
    at_rho,
    fitted,
    precision_note,
)
from fastgame_beam.core.noise.randomness import derive
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.privacy.allowance_schedule import Allowance, Schedule
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.privacy.curve import rho_for
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.linear import FIRST_LAYOUTS
from fastgame_beam.core.steps import Steps
from fastgame_beam.core.version import VERSION
from fastgame_beam.transforms.outputs.output_folder import Output
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.planning.statement import statement, with_cost_of_waiting
from fastgame_beam.transforms.planning.unit import PROTECT, Unit


@dataclass(frozen=True)
class Plan:
    """A job's schedule, budget and releases. Every stage of the graph gets the same one.

    Attributes:
        limit: the privacy unit and its contribution bound, with a name for its field.
        signed: whether events can be deletions.
        keeps_events_past_horizon: whether events dated after the last step are held, in case the
            job is given more steps.
        earlier: the digests of the plans that a changed job had, whose Beam state it can take up.
        edition: the version of the rules for input and noise that the job began under, and keeps.
        has_ids: whether some input has an `id`, so that repeated records are left out.
        waits_for_units: whether a step has ever waited for a noisy count of units.
    """

    steps: Steps
    privacy: Privacy
    releases: tuple[PlannedRelease, ...]
    limit: Unit | None = None
    signed: bool = False
    output: Output | None = None
    keeps_events_past_horizon: bool = False
    earlier: tuple[str, ...] = ()
    edition: int = EDITION
    has_ids: bool = False
    waits_for_units: bool = False

    def __post_init__(self) -> None:
        if self.limit and self.signed and self.limit.allowance:
            raise FastGameError(
                "An `allowance` cannot be used with deletions: it could keep an insertion and drop "
                "its deletion, which would leave a total wrong for good. Use `max_events`."
            )
        for release in self._releases:
            if release.sketch.once_per_unit and (self.signed or not self.limit):
                raise FastGameError(
                    f"`{release.name}` counts distinct units, so it needs a `unit`, and no `sign`."
                )
            allowance = release.budget.allowance
            if allowance and not release.sketch.charged_by_amount and allowance.norm < 1:
                raise FastGameError(
                    f"The allowance of `{release.name}` is too small for even one event. Raise it."
                )
        if self.limit and self.signed and self.max_events < 2:
            raise FastGameError(
                "With deletions, `max_events` must be at least 2: an insertion is kept only if "
                "there is room for its deletion too."
            )

    @property
    def unit(self) -> str | None:
        """The name of the field that tells units apart."""
        return str(self.limit.field) if self.limit else None

    @property
    def max_events(self) -> int:
        """How many of a unit's events are kept, where it has no allowance."""
        return self.releases[0].release.budget.max_events

    @property
    def snapshot_every(self) -> int:
        """The steps between snapshots, or 0 for none."""
        return (self.output and self.output.snapshot_every) or 0

    @property
    def _releases(self) -> list[Release]:
        return [each.release for each in self.releases]

    def named(self, release: str) -> PlannedRelease:
        (planned,) = (each for each in self.releases if each.release.name == release)
        return planned

    def with_fresh_noise(self) -> "Plan":
        """Gives independent noise at each step to every release whose window is one step."""
        return self._with_releases(
            self.privacy, [each.with_fresh_noise() for each in self._releases]
        )

    def fitted(self) -> "Plan":
        """Finishes a new job's plan: picks its noise, and lowers rho until `epsilon` is met."""
        releases = self.with_fresh_noise()._releases
        return self._with_releases(*fitted(self.privacy, releases, self.edition))

    def at_rho(self, rho: float) -> "Plan":
        """Returns the plan with another rho, and the same sketches and shares."""
        releases = at_rho(self._releases, self.privacy.rho, rho)
        return self._with_releases(self.privacy.spending(rho), releases)

    def seeded(self, noise_key: bytes) -> "Plan":
        """Derives the sketches' hash seeds. They are public, and reveal nothing of the key."""
        releases = []
        for release in self._releases:
            if hasattr(release.sketch, "seed"):
                seed = int.from_bytes(derive(noise_key, f"hash seed {release.name}")[:6], "little")
                release = replace(release, sketch=replace(release.sketch, seed=seed))  # type: ignore[call-arg]
            releases.append(release)
        return self._with_releases(self.privacy, releases)

    def with_chosen(self, chosen: Mapping[str, Schedule]) -> "Plan":
        """Gives releases, by name, the allowances that `allowance: auto` has chosen so far."""
        releases = [
            each.with_chosen(chosen[each.name]) if each.name in chosen else each
            for each in self._releases
        ]
        return self._with_releases(self.privacy, releases)

    def term_of(self, steps: Ints) -> Ints:
        """Returns the protected term of each step, from 0. It is always 0 under `protect: all`.

        A unit's events of one term must never decide whether those of another count.
        """
        allowance = self._allowance
        return allowance.term_of(allowance.periods.number(steps)) if allowance else steps * 0

    @property
    def terms(self) -> int:
        """In how many terms the budget is spent."""
        return self._allowance.terms if self._allowance else 1

    @property
    def _allowance(self) -> Allowance | None:
        """The allowance of the first release that is not retired. All such have the same terms."""
        return next(each for each in self.releases if each.last is None).release.budget.allowance

    def _with_releases(self, privacy: Privacy, releases: Sequence[Release]) -> "Plan":
        pairs = zip(self.releases, releases, strict=True)
        planned = tuple(replace(each, release=release) for each, release in pairs)
        return replace(self, privacy=privacy, releases=planned)

    def has_budget_of(self, manifest: Mapping[str, Any]) -> bool:
        """Whether a first manifest is of a job that asked for this budget, whatever rho it got."""
        privacy = self.privacy
        return manifest["rho"] == privacy.rho or (
            privacy.from_epsilon
            and (manifest["epsilon"], manifest["delta"]) == (privacy.epsilon, privacy.delta)
            and manifest["rho"] <= rho_for(privacy.epsilon, privacy.delta)
        )

    def precision_note(self) -> str | None:
        """A warning if finite precision weakens the guarantee by much."""
        return precision_note(self.privacy, self._releases, self.edition)

    def guarantee(self) -> str:
        """The guarantee in plain words. It counts finite precision."""
        return str(self.statement()["guarantee"])

    def statement(self) -> dict[str, Any]:
        """The part of the manifest that states the guarantee."""
        term = None
        if self.limit and self.limit.protect not in PROTECT:
            term = self.limit.term_length(self.steps)
        stated = statement(self.privacy, self._releases, self.unit, self.edition, term)
        return with_cost_of_waiting(stated) if self.waits_for_units else stated

    @property
    def format_version(self) -> int:
        """The oldest manifest format that can describe the job. Older code refuses to open it."""
        if self.edition > FIRST_EDITION or self._needs_format_3:
            return 3
        return 2 if self._needs_format_2 else 1

    @property
    def may_be_format_1(self) -> bool:
        """Whether library 0.1.0, which wrote format 1, could have begun this job."""
        return self.format_version == 1

    @property
    def _needs_format_3(self) -> bool:
        if self.limit and self.limit.protect not in PROTECT:
            return True
        allowances = [each.budget.allowance for each in self._releases if each.budget.allowance]
        return any(each.varies or each.clips for each in allowances)

    @property
    def _needs_format_2(self) -> bool:
        if self.limit and self.limit.allowance:
            return True
        if self.earlier or self.steps.calendar or self.steps.timezone:
            return True
        return any(
            isinstance(each.release.budget.mechanism, Stretches)
            or each.release.sketch.layout not in FIRST_LAYOUTS
            or each.release.calendar
            or each.last is not None
            for each in self.releases
        )

    def manifest(self) -> dict[str, Any]:
        """The guarantee and every public parameter, as `manifest.json` has them."""
        manifest = {
            "format_version": self.format_version,
            "library_version": VERSION,
            **self.statement(),
            "unit": self.limit.describe(self.steps) if self.limit else "event",
            "signed": self.signed,
            "steps": self.steps.describe(),
            "format": self.output and self.output.format,
            "snapshot_every": self.snapshot_every,
            "releases": {each.release.name: each.describe() for each in self.releases},
        }
        if self.earlier:
            manifest["earlier_plans"] = self.earlier
        if self.edition > FIRST_EDITION:
            manifest["edition"] = self.edition
        return dict(json.loads(json.dumps(manifest)))

    def digest(self) -> bytes:
        """Hashes all that Beam state depends on, so that a restore under another plan is refused.

        Running jobs have this hash in their state, so the way that it is computed must never
        change.
        """
        releases = [_digested_parts(each) for each in self.releases]
        fixed = [self.steps.describe(), self.unit is None, self.signed, releases]
        if self.edition > FIRST_EDITION:
            fixed.append(self.edition)
        return hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).digest()


def _digested_parts(planned: PlannedRelease) -> list[Any]:
    """Lists a release's hashed parameters. Unused newer ones are left out, to keep old digests."""
    release, budget = planned.release, planned.release.budget
    described = release.describe()
    parts = [release.name, budget.rho, budget.max_events, release.window, planned.block_size]
    parts += [described["mechanism"], described["sketch"]]
    optional = ("allowance", "resets", "keys_delta", "window", "selection", "kept_bits")
    return parts + [described[name] for name in optional if described.get(name)]
