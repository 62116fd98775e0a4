import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.rig import ROOT
from tests.wiring import PORTS, wired_switch


@pytest.mark.live
@pytest.mark.isolated
@pytest.mark.slow
def test_the_ptf_cases(kind, tmp_path):
    cases = Path(__file__).parent / "cases"
    with wired_switch(kind) as address:
        command = [
            sys.executable,
            Path(sys.executable).with_name("ptf"),
            "--test-dir",
            cases,
            "--test-params",
            f"address={address!r}",
        ]
        command += [f"--interface={port}@port{port}" for port in PORTS]
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
        )
    output = done.stdout + done.stderr
    assert done.returncode == 0, output
    # The exit status covers a failure in any file. PTF also exits with 0 if it skips a case.
    classes = re.split(r"^class ", (cases / "pipeline.py").read_text(), flags=re.MULTILINE)
    defined = {text.partition("(")[0] for text in classes if "def runTest" in text}
    passed = set(re.findall(r"^pipeline\.(\w+)(?:\n.*)?? \.\.\. ok$", output, re.MULTILINE))
    assert passed >= defined > set(), output
