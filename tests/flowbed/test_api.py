import re
import subprocess
import sys
from dataclasses import dataclass

import nbclient
import nbformat
import pytest
from matplotlib.figure import Figure

import flowbed as api
from tests.rig import ROOT, SAMPLE

SCRIPT = """
import flowbed, helper
from dataclasses import dataclass

@dataclass
class Mine(flowbed.Policy):
    margin: float = 1
    def timeout_s(self, miss):
        return helper.double(self.margin)

if __name__ == "__main__":
    options = dict(trace={sample!r}, table_size=50, duration=2)
    print({call}["timeouts"][0][0])
"""


def run_script(folder, call):
    (folder / "helper.py").write_text("def double(x): return 2 * x")
    (folder / "script.py").write_text(SCRIPT.format(sample=str(SAMPLE), call=call))
    command = [sys.executable, folder / "script.py"]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


@dataclass
class Patient(api.Policy):
    wait_s: float = 1

    def timeout_s(self, miss):
        return self.wait_s if miss.now_s < 100 * self.wait_s else 1 / 0


def test_the_api_gives_what_the_command_gives(flowbed):
    options = "--policy", "lru", "--table-size", 50, "--set", "control_delay_s=0.01"
    printed = flowbed("sim", "--trace", SAMPLE, *options, "--duration", 3, "--json").json
    trace = api.read_trace(SAMPLE)
    for _ in range(2):
        result = api.simulate(
            trace=trace, policy="lru", table_size=50, duration=3, set={"control_delay_s": 0.01}
        )
        assert result.to_dict() == printed
    assert result.packet_ins == result["packet_ins"]


def test_compare_takes_objects_beside_names_and_gives_tables_and_figures():
    policies = [Patient(), Patient(wait_s=2), "lru"]
    results = api.compare(trace=SAMPLE, policy=policies, table_size=range(40, 60, 10), duration=3)
    table = results.to_pandas()
    assert list(table["policy"][::2]) == ["Patient", "Patient:wait_s=2", "lru"]
    assert list(table["packet_ins"]) == [result.packet_ins for result in results]
    assert "<td>Patient:wait_s=2</td>" in results._repr_html_()
    assert isinstance(results.figures()["packet-ins"], Figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": Patient}, "give an instance"),
        ({"tabel_size": 5}, "did you mean 'table_size'"),
        ({"table_size": 0}, "table.size"),
        ({"timing": "exact"}, "timing"),
        ({"trace": 5}, "give a file"),
        ({"set": ["seed=1"]}, "mapping"),
    ],
)
def test_bad_input_is_an_input_error(options, message):
    with pytest.raises(api.InputError, match=message):
        api.simulate(**options)


def test_a_failed_run_is_a_run_error_with_what_was_measured():
    with pytest.raises(api.RunError, match="ZeroDivisionError") as failure:
        api.simulate(policy=Patient(wait_s=0.02))
    assert failure.value.result.partial


def test_a_class_from_a_script_runs_on_a_cluster_that_has_none_of_its_files(tmp_path):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=1, **options) as cluster:
        address = cluster.scheduler_address
        call = f"flowbed.compare(policy=Mine(3), scheduler={address!r}, **options)[0]"
        assert run_script(tmp_path, call) == "6.0\n"


@pytest.mark.live
def test_a_class_from_a_script_runs_live_with_its_events(tmp_path, kind):
    call = f"flowbed.run(policy=Mine(4), switch={kind!r}, events='{tmp_path}/e.csv', **options)"
    assert run_script(tmp_path, call) == "8.0\n"
    first = api.read_trace(SAMPLE).flows[0]
    assert f",miss,new,{first.src},{first.dst}," in (tmp_path / "e.csv").read_text()


def test_the_notebook_goes_from_a_capture_to_a_plot():
    notebook = nbformat.read(ROOT / "examples" / "own-policy.ipynb", 4)
    nbclient.execute(notebook, cwd=ROOT / "examples")
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    assert any("image/png" in data for data in shown)
    assert any("Loyal:bonus_s=0.1" in data.get("text/html", "") for data in shown)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_in_the_docs_works(page, tmp_path):
    (tmp_path / "traces").symlink_to(ROOT / "traces")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(blocks)], cwd=tmp_path, capture_output=True, check=False
    )
    assert (done.returncode, done.stderr, bool(done.stdout)) == (0, b"", True)
