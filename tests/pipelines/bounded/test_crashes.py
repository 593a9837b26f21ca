"""A broken run loses no event, counts none twice, changes no byte and skips no step."""

import subprocess
import sys

import pytest

from tests.support import ROOT

CRASHES = [sys.executable, "-m", "tests.pipelines.bounded.crashes"]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["moments", "changes"])
def test_runs_killed_with_sigkill(tmp_path, how):
    subprocess.run([*CRASHES, how, tmp_path], cwd=ROOT, check=True)


@pytest.mark.slow
def test_runs_on_a_full_disk(tmp_path):
    mount = 'mount -t tmpfs -o size=4m tmpfs "$0" && exec "$@"'
    on_a_small_disk = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, tmp_path]
    if sys.platform != "linux" or subprocess.run([*on_a_small_disk, "true"]).returncode:
        pytest.skip("needs a mount namespace, for a small disk of its own")
    subprocess.run([*on_a_small_disk, *CRASHES, "disk", tmp_path], cwd=ROOT, check=True)
