"""Runs the pipeline's PTF cases through `flowbed ptf`."""

import re
from pathlib import Path

import pytest

from tests.rig import ROOT

pytestmark = pytest.mark.live


def assert_every_case_passed(done, file):
    """The exit status covers a failure in any file, but not a case that was skipped."""
    assert done.status == 0, done.out + done.err
    classes = re.split(r"^class ", file.read_text(), flags=re.MULTILINE)
    defined = {text.partition("(")[0] for text in classes if "def runTest" in text}
    passed = re.findall(rf"^{file.stem}\.(\w+)(?:\n.*)?? \.\.\. ok$", done.err, re.MULTILINE)
    assert set(passed) >= defined > set(), done.err


@pytest.mark.slow
def test_the_ptf_cases(kind, flowbed, monkeypatch):
    cases = Path(__file__).parent / "cases"
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert_every_case_passed(flowbed("ptf", cases, "--switch", kind), cases / "pipeline.py")
