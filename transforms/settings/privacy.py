"""Reads the `privacy` section of a job file.

The section sets the budget (`rho`, or `epsilon` and `delta`) and whom it protects (the `unit`).
Mistakes are refused here, with their location, before any budget is spent. An *allowance* limits
what a unit adds in each *period*, and a *term* is the run of periods that the budget covers. The
*horizon* is the job's number of steps. A *ledger* caps the total budget of several jobs.
"""

from fastgame_beam.core.errors import finite_number
from fastgame_beam.core.noise.fastgame import CALIBRATIONS
from fastgame_beam.core.privacy.allowance_schedule import AUTO
from fastgame_beam.core.privacy.budget import MECHANISMS, Privacy
from fastgame_beam.core.settings import NUMBER, TEXT, Option, Setting, mapping_schema
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.planning.unit import PROTECT, Unit, periods_in_term, periods_of
from fastgame_beam.transforms.settings.job_settings import PrivacySettings

ALLOWANCE_SCHEMA = {"anyOf": [NUMBER, {"const": AUTO}]}


def read_allowance(setting: Setting) -> float | str:
    """Reads the `allowance` of the unit or of a release: a number, or `auto`."""
    text = setting.text()
    if text.lower() == AUTO:
        return AUTO
    if text.isalpha():
        setting.refuse(f"`{text}` is not a finite number. Write one like 20, or `auto`.")
    return setting.number()


def _read_protect(setting: Setting) -> str:
    text = setting.text()
    return setting.choice(PROTECT) if text.isalpha() else text


def _read_reserve(setting: Setting) -> float:
    if not 0 <= setting.number() < 1:
        setting.refuse("must be a part of rho below 1, such as 0.25.")
    return setting.number()


def _read_total(setting: Setting) -> float:
    return finite_number("rho", setting.number(), positive=True)


def _read_total_delta(setting: Setting) -> float:
    if not 0 < setting.number() < 1:
        setting.refuse("must be above 0 and below 1, such as 1e-5.")
    return setting.number()


# The arguments of `Privacy`.
_BUDGET_OPTIONS = {
    "rho": Option.number("The budget for every release at every step together, such as 0.5."),
    "epsilon": Option.number("With `delta`, the budget in place of `rho`."),
    "delta": Option.number("Beside `rho`, it only sets where epsilon is reported (1e-6)."),
    "mechanism": Option.choice(MECHANISMS, "How noise is correlated over time."),
    "calibration": Option.choice(CALIBRATIONS, "`paper` is the paper's looser bound."),
}
# The arguments of `Unit`.
_UNIT_OPTIONS = {
    "field": Option.text("All events that share this field are protected.", required=True),
    "allowance": Option(
        read_allowance,
        ALLOWANCE_SCHEMA,
        "The events that a unit may add to one key in each period, or `auto`.",
    ),
    "per": Option.text("The allowance's period, in whole steps. By default, the horizon."),
    "protect": Option(
        _read_protect,
        {"anyOf": [{"enum": list(PROTECT)}, {"type": "string", "pattern": "^[0-9]"}]},
        "A unit's events in `all`, in any one term such as 52w, or in any one `period`.",
    ),
    "max_events": Option.integer("In place of an allowance: keeps a unit's earliest so many."),
}
LEDGER_OPTIONS = {
    "path": Option.deferred(TEXT, "The ledger's folder.", required=True),
    "rho": Option(_read_total, NUMBER, "The total of all jobs that name it.", required=True),
    "delta": Option(_read_total_delta, NUMBER, "The most that their deltas may add up to."),
}
PRIVACY_OPTIONS = _BUDGET_OPTIONS | {
    "unit": Option.mapping(_UNIT_OPTIONS, "Whom to protect. Without it, one event is protected."),
    "reserve": Option(_read_reserve, NUMBER, "The part of rho that is kept for later releases."),
    "ledger": Option.deferred(mapping_schema(LEDGER_OPTIONS), "A total that several jobs share."),
}


def read_privacy(setting: Setting, steps: Steps) -> PrivacySettings:
    """Reads all but the `ledger`, which is no part of a plan."""
    given = setting.read(PRIVACY_OPTIONS)
    with setting.blamed():
        budget = Privacy(**{key: given[key] for key in _BUDGET_OPTIONS if key in given})
    unit = None
    if "unit" in given:
        with setting["unit"].blamed():
            unit = Unit(**given["unit"])
            periods_of(unit.per, steps)  # refuses a period that is not whole steps
            periods_in_term(unit, steps)  # and a term that is not whole periods
    return PrivacySettings(budget, unit, given.get("reserve", 0.0), "delta" in given)
