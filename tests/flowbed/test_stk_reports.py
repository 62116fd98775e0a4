import json
import shutil
import subprocess

import pytest

from controlplane.errors import InputError
from flowbed.inputs.contacts.plans import read_plan

HEADER = "    Access     Start Time (UTCG)      Stop Time (UTCG)    Duration (sec)"
REPORT = f"""                                          6 Mar 2024 09:00:00
FOR UNFUNDED EDUCATIONAL USE ONLY
Facility-Mill-To-Satellite-Heron-1, Satellite-Tern, Satellite-Gull:  Access Summary Report

Mill-To-Heron-1
---------------
{HEADER}
    ------    -------------------    -------------------    --------------
         1    29 Feb 2024 23:59:00.000     1 Mar 2024 00:01:00.250    120.250

Mill-To-Tern
------------
No Access Found

Mill-To-Gull
------------
{HEADER}
         1    29 Feb 2024 23:58:00.000    29 Feb 2024 23:58:30.000     30.000

Global Statistics
-----------------
Min Duration    1    29 Feb 2024 23:58:00.000    29 Feb 2024 23:58:30.000     30.000
Mean Duration      75.125
"""
CSV = """Mill-To-Heron-1
"Access","Start Time (EpSec)","Stop Time (EpSec)","Duration (sec)"
1,160.000,280.250,120.250
Mill-To-Gull
"Access","Start Time (EpSec)","Stop Time (EpSec)","Duration (sec)"
1,100,130,30
"""


@pytest.mark.parametrize("text", [REPORT, CSV])
def test_contacts_are_timed_from_the_first_one(tmp_path, text):
    (tmp_path / "access.txt").write_text(text)
    plan = read_plan(tmp_path / "access.txt", "Heron-1", "Gull", None)
    assert plan.contacts == [("Heron_1", "Mill", 60, 180.25), ("Gull", "Mill", 0, 30)]
    assert (plan.source, plan.sink) == ("Heron_1", "Gull")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (REPORT.replace("Mill-To-Gull\n", "\n"), "line 17: the table does not name"),
        (REPORT.replace(" 1 Mar", "31 Feb"), "line 9: '31 Feb"),
        (REPORT.replace(" 1 Mar", " 1 Feb"), "line 9: the contact ends before"),
        (REPORT.replace("00:01:00.250    120.250", "00:0"), "line 9: .* is not part of"),
        (CSV.replace("EpSec", "EpMin"), "line 3: '160.000' is not a time"),
        (CSV.replace("160.000,280.250,120.250", "160,5,280,25"), "line 3: .* is not part of"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "access.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_plan(tmp_path / "access.txt", None, None, None)


def test_the_advice_for_a_tvg_graph_gives_the_same_contacts(tmp_path):
    contacts = [["sat", "gs", 1709640010.5, 1709640020, []], ["sat", "b", 1709640000, 1709640005]]
    graph = {"vertices": {"sat": [], "gs": [], "b": []}, "edges": [{"contacts": contacts}]}
    (tmp_path / "a graph.json").write_text(json.dumps(graph))
    with pytest.raises(InputError, match="dtn-tvg-util") as refusal:
        read_plan(tmp_path / "a graph.json", None, None, None)
    if not shutil.which("jq"):
        pytest.skip("jq is not installed")
    subprocess.run(str(refusal.value).partition("names: ")[2], shell=True, cwd=tmp_path, check=True)
    plan = read_plan(tmp_path / "plan.ionrc", None, None, None)
    assert plan.contacts == [("n2", "n3", 10.5, 20), ("n1", "n3", 0, 5)]
