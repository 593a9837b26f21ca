import os
import subprocess
import sys

import apache_beam

from tests.support import ROOT


def test_the_image_is_built_for_the_launchers_python_and_beam(tmp_path):
    """No registry can be reached, so this stops at what Docker is asked."""
    skips_pip = f'[ "$1" = -m ] || exec {sys.executable} "$@"'
    for name, script in (("docker", 'echo "$@"'), ("python", skips_pip)):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": "python"}
    asked = subprocess.check_output([ROOT / "deploy/image", "tag"], env=environment, text=True)
    assert f"PYTHON=3.{sys.version_info.minor} " in asked
    assert f"BEAM={apache_beam.__version__} " in asked
