import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest


@pytest.fixture
def launch(tmp_path):
    """Starts a Python script as a user would, and ends it with the test."""
    children = []

    def start(source, *arguments, **environment):
        script = tmp_path / f"script{len(children)}.py"
        script.write_text(textwrap.dedent(source))
        here = Path(__file__).parent
        child = subprocess.Popen(
            [sys.executable, str(script), *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": f"{here}{os.pathsep}{here.parents[1]}"} | environment,
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        children.append(child)
        return child

    yield start
    for child in children:
        with child:
            child.kill()


@pytest.fixture
def run_script(launch):
    """Runs a script to its end, and returns what it printed."""

    def run(source, *arguments, **environment):
        child = launch(source, *arguments, **environment)
        output, errors = child.communicate(timeout=600)
        assert child.returncode == 0, errors
        return output

    return run
