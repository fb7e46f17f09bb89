"""Each example in models/ runs in a process of its own, where nothing is imported for it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(path.stem for path in (ROOT / "models").glob("[a-z]*.py"))
ARGUMENTS = {"electricity": ["--samples", "1000"], "norm": ["--samples", "1000"]}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_model_runs_as_a_script(name, tmp_path):
    command = [sys.executable, ROOT / "models" / f"{name}.py", *ARGUMENTS.get(name, [])]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}  # this checkout, whichever is installed
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\d", done.stdout)
