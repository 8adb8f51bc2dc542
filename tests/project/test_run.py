"""The script that makes the environment, with a stand-in for the work of making it."""

import os
import re
import subprocess

import pytest
from helpers import ROOT

SET_UP = """set_up() {
  if is_ready "$layer"; then return; fi
  echo start >>"$root/log"; sleep 0.5; echo end >>"$root/log"
  mkdir -p "$layer/bin"; ln -s /bin/sh "$layer/bin/python"; echo "$wanted" >"$layer/ready"
}
"""


@pytest.fixture
def start(tmp_path):
    """Start it in a checkout where flock fails, as NFS makes it on a read-only descriptor."""
    script = re.sub(r"(?ms)^set_up\(\) \{.*?^\}\n", SET_UP, (ROOT / "run").read_text())
    files = {
        "run": script,
        "flock": "#!/bin/sh\nexit 65",
        "pyproject.toml": "",
        "constraints.txt": "",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}:/usr/bin:/bin"}
    return lambda: subprocess.Popen([tmp_path / "run", "true"], env=env)


def test_first_runs_take_turns(start, tmp_path):
    assert [process.wait(30) for process in [start(), start(), start()]] == [0, 0, 0]
    assert (tmp_path / "log").read_text().split() == ["start", "end"]
    assert not (tmp_path / ".venv-lock").exists()


def test_the_lock_of_a_killed_run_is_broken(start, tmp_path):
    (tmp_path / ".venv-lock").mkdir()
    os.utime(tmp_path / ".venv-lock", (0, 0))
    assert start().wait(30) == 0
