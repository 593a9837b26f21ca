"""However a runner's workers shared the steps, every file is published, and in order."""

import pytest

from fastgame_beam.pipelines.bounded import bounded_graph
from fastgame_beam.transforms import storage
from tests.privacy.faults import wrap
from tests.support import Project


def ran(folder):
    project = Project(folder, output={"path": "out", "snapshot_every": 1})
    project.add("events", [{"step": 1 + n % 8, "key": "a"} for n in range(20)])
    project.run()
    return project


@pytest.mark.parametrize("pack_bytes", [2**20, 700])
def test_steps_that_came_in_no_order_are_all_published(tmp_path, monkeypatch, pack_bytes):
    whole, created, held = ran(tmp_path / "1").published(), [], []

    class Shared(bounded_graph.WritePacks):
        """As two workers would write them: one has the odd steps, and one the even."""

        def process(self, piece):
            held.append(piece)

        def finish_bundle(self):
            def worker(piece):
                return piece[0].startswith("outbox") and int(piece[0][7:20]) % 2

            for number in (0, 1):
                self.start_bundle()
                for piece in [piece for piece in held if worker(piece) == number]:
                    yield from map(as_output, super().process(piece))
                yield from super().finish_bundle()
            held.clear()

    def noted(create, path, data, **options):
        created.extend([path.rpartition("/")[2]] * ("/out/" in path))
        return create(path, data, **options)

    as_output = bounded_graph.GlobalWindows.windowed_value
    monkeypatch.setattr(bounded_graph, "WritePacks", Shared)
    monkeypatch.setattr(bounded_graph, "_PACK_BYTES", pack_bytes)
    wrap(monkeypatch, storage, "create_once", noted)
    assert ran(tmp_path / "2").published() == whole
    steps = [f"step-{step:06d}.{kind}" for step in range(1, 9) for kind in ("snap", "jsonl")]
    assert created == ["manifest.json", *steps]
