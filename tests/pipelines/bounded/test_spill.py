"""A large run on the embedded engine shuffles through files in its state folder."""

import pytest

from fastgame_beam.transforms.stages import clock, messages, spill, timers
from tests.privacy.faults import wrap
from tests.support import Project

OF_THE_CLOCK = clock.SEED, messages.READ_REQUEST, messages.STEPS_DUE
RELEASES = {
    "found": {"kind": "counts", "key": "key", "keys": "discover"},
    "listed": {"kind": "counts", "key": "key", "keys": ["0", "1"]},
}


def ran(folder, unit):
    project = Project(folder, privacy={"rho": 0.5, **unit}, releases=RELEASES)
    events = [{"step": n % 8 + 1, "key": str(n % 3), "user": str(n % 700)} for n in range(2000)]
    project.add("events", events)
    project.run(3)
    project.run()
    return project


@pytest.mark.parametrize("unit", [{}, {"unit": {"field": "user", "allowance": 2}}])
def test_the_same_bytes_are_published_and_no_file_is_left(tmp_path, monkeypatch, unit):
    in_memory, modes = ran(tmp_path / "1", unit), []

    def restored(original, message):
        assert any(kind.matches(message) for kind in (spill.PLACE, *OF_THE_CLOCK))
        modes.extend(file.stat().st_mode & 0o77 for file in tmp_path.glob("2/*/runs/*/spill/*"))
        return original(message)

    monkeypatch.setattr(spill, "IN_MEMORY", 0)
    wrap(monkeypatch, timers, "restored", restored)
    spilt = ran(tmp_path / "2", unit)
    assert spilt.published() == in_memory.published()
    assert spilt.series("2", "found")
    assert set(modes) == {0}
    assert not [*spilt.state.rglob("spill")]
