import os

import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.transforms.outputs.output_folder import Output, StepWriter, publish, release_name


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts open files as Linux does")
@pytest.mark.parametrize("unnamed", [True, False])
def test_files_drafted_ahead_leave_no_trace_when_one_is_refused(tmp_path, monkeypatch, unnamed):
    if not unnamed:
        monkeypatch.delattr(os, "O_TMPFILE")
    output, names = Output(tmp_path), [release_name(step, "jsonl") for step in range(1, 40)]
    (writer := StepWriter(output)).write(1, [(names[0], b"ours")])
    publish(output, names[9], b"another's")
    opened = os.listdir("/proc/self/fd")
    with pytest.raises(FastGameError, match="other contents"):
        writer.write_all((name, b"ours") for name in names)
    assert sorted(f"releases/{name}" for name in os.listdir(tmp_path / "releases")) == names[:10]
    assert len(os.listdir("/proc/self/fd")) <= len(opened)
