import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

from flowbed import Results
from flowbed.results.report.latex import tabular
from flowbed.results.report.page import Page
from flowbed.results.report.plot import Plot, lines
from flowbed.results.summary.tables import ResultTable, standings
from flowbed.studies.grid import DEFAULT_POLICIES
from tests.rig import ROOT, SAMPLE, simulate
from tests.waiting import wait_for

MINE = """from controlplane import Policy
class Mine(Policy):
    def timeout_s(self, miss):
        {}
"""
SMALL = "--trace", SAMPLE, "--duration", 4, "--table-size", 50


@pytest.mark.parametrize(
    ("policy", "size", "packet_ins"),
    [
        ("lru", 500, 54_714),
        ("fifo", 1000, 52_385),
        ("optimal", 500, 39_041),
        ("fixed:timeout=5", 2000, 41_452),
    ],
)
def test_a_real_capture_gives_the_reference_counts(data, policy, size, packet_ins):
    trace = str(data / "captures" / "univ1.pcap.gz")
    assert simulate(traffic=[trace], policy=policy, table__size=size)["packet_ins"] == packet_ins


def test_a_trace_alone_gives_a_whole_report(flowbed, tmp_path):
    done = flowbed("compare", "--trace", SAMPLE)
    out = tmp_path / "results" / "compare"
    rows = list(csv.DictReader((out / "results.csv").read_text().splitlines()))
    assert {row["policy"] for row in rows} == set(DEFAULT_POLICIES)
    assert len({row["table_size"] for row in rows}) == 3
    assert re.search(r"predictive sent the fewest packet-ins on .* entries\. In one run", done.out)
    assert {"packet-ins", "evictions", "trade-off", "occupancy", "timeouts"} <= {
        p.stem for p in out.glob("figures/*.png")
    }
    assert not re.search(r'(src|href)="(?!data:)', (out / "report.html").read_text())


def test_a_sweep_resumes_and_notices_a_changed_policy(flowbed, tmp_path):
    (tmp_path / "mine.py").write_text(MINE.format("print('chatter'); return 1"))
    command = (
        "compare",
        *SMALL,
        "--policy",
        "mine.py:Mine",
        "--policy",
        "lru",
        "--out",
        "o",
        "--json",
    )
    first = flowbed(*command).json
    cells = {path: path.stat().st_ino for path in (tmp_path / "o" / "cells").iterdir()}
    damaged, kept = cells
    damaged.write_text("{")
    assert flowbed(*command).json == first
    assert kept.stat().st_ino == cells[kept]
    (tmp_path / "mine.py").write_text(MINE.format("return None"))
    assert flowbed(*command).json[0]["installs"] == 0


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        (
            "return 1 / 0",
            1,
            "policy Mine raised ZeroDivisionError: division by zero (mine.py, line 4)",
        ),
        ("return 'long'", 1, "gave the timeout 'long'"),
        ("return -1", 1, "must be above 0"),
        ("return (", 2, "mine.py, line 4"),
    ],
)
@pytest.mark.parametrize("command", ["sim", "compare"])
def test_a_broken_policy_gives_a_clear_error(flowbed, tmp_path, command, body, status, message):
    (tmp_path / "mine.py").write_text(MINE.format(body))
    done = flowbed(command, *SMALL, "--policy", "mine.py:Mine")
    assert done.status == status
    assert message in done.err
    assert "Traceback" not in done.err


def test_a_policy_can_rank_rules_and_come_from_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "newest.py").write_text(
        MINE.format("return 99") + "    def rank(self, rule):\n        return -rule.installed_s\n"
    )
    (info := tmp_path / "newest-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: newest\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[flowbed.policies]\nnewest = newest:Mine\n")
    monkeypatch.syspath_prepend(tmp_path)
    result = simulate(packets=[(0, 0), (1, 1), (2, 2), (3, 0)], policy="newest", table__size=2)
    assert (result["packet_ins"], result["evictions"]) == (3, 1)


@pytest.mark.parametrize(
    ("text", "option", "message"),
    [
        ("    def rank(self, rule):\n        pass\n", "", "gave the rank None"),
        ("    margin: float = 1\n", ":margin=2", "only under @dataclass"),
    ],
    ids=["rank", "dataclass"],
)
def test_a_slip_in_a_policy_is_named(flowbed, tmp_path, text, option, message):
    (tmp_path / "mine.py").write_text(MINE.format("return 1").replace("@dataclass\n", "") + text)
    assert message in flowbed("sim", *SMALL, "--policy", f"mine.py:Mine{option}").err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["sim", SAMPLE], "give it with --trace"),
        (["sim", "--set", "seed=1", "--set", "seed=2"], "given twice"),
        (["trace", "generate", "satellite", "."], "this is a folder"),
    ],
    ids=["capture", "twice", "folder"],
)
def test_a_slip_in_a_command_is_named(flowbed, command, message):
    done = flowbed(*command)
    assert done.status == 2
    assert message in done.err


def test_only_runs_that_differ_in_their_seed_alone_are_averaged():
    results = [
        simulate(packets=[(0, 0)], name="x", table__key=key, seed=seed)
        for key in ("five-tuple", "host-pair")
        for seed in (1, 2)
    ]
    assert [row[1] for row in standings(results)[1]] == [
        "adaptive (table.key=five-tuple)",
        "adaptive (table.key=host-pair)",
    ]


def test_optimal_misses_once_on_a_path_of_several_switches():
    assert simulate(packets=[(0, 0)], topology="linear,3", policy="optimal")["packet_ins"] == 1


def test_an_interrupted_simulation_keeps_what_it_measured(flowbed, tmp_path):
    (tmp_path / "mine.py").write_text(MINE.format("if miss.now_s > 2.5: raise KeyboardInterrupt"))
    assert flowbed("sim", *SMALL, "--policy", "mine.py:Mine", "--out", "o").status == 1
    result = json.loads((tmp_path / "o" / "result.json").read_text())
    assert (result["partial"], result["duration_s"]) == (True, 2)


@pytest.mark.slow
def test_names_stay_text_and_the_page_renders_in_a_browser(flowbed, tmp_path):
    name = "=1+1 <script>document.title='run'<\\script> $_$"
    flowbed(
        "compare",
        "--duration",
        3,
        "--set",
        f"name={json.dumps(name)}",
        "--policy",
        "lru",
        "--policy",
        "fixed",
        "--table-size",
        30,
        "--seed",
        1,
        "--seed",
        2,
        "--out",
        "o",
    )
    (tmp_path / "o" / "report.html").unlink()
    assert flowbed("report", "o").status == 0
    assert (
        list(csv.reader((tmp_path / "o" / "results.csv").read_text().splitlines()))[1][0]
        == f"'{name}"
    )
    assert (tmp_path / "o" / "figures" / "seeds.svg").exists()
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    page = tmp_path / "o" / "report.html"
    probe = (
        "<script>onload = () => document.body.id = "
        "'drawn-' + [...document.images].filter(i => i.naturalWidth).length</script>"
    )
    page.write_text(page.read_text() + probe)
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += [
        f"--user-data-dir={tmp_path}/profile",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]
    dom = subprocess.run(
        [browser, *flags, "--dump-dom", page.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    ).stdout
    assert f'id="drawn-{len(list(tmp_path.glob("o/figures/*.svg")))}"' in dom
    assert "<title>flowbed report</title>" in dom
    assert "&lt;script&gt;" in dom


def test_a_result_of_format_1_still_opens(flowbed, tmp_path):
    shutil.copy(ROOT / "tests" / "flowbed" / "result-format-1.json", tmp_path / "result.json")
    assert flowbed("report", ".").status == 0
    stored = json.loads((tmp_path / "result.json").read_text())
    (tmp_path / "scenario.json").write_text(json.dumps(stored["scenario"]))
    assert stored.keys() <= flowbed("sim", "scenario.json", "--json").json.keys()
    (tmp_path / "result.json").write_text(json.dumps(stored | {"format": 99}))
    assert "needs a newer flowbed" in flowbed("report", ".").err


def test_an_interrupted_sweep_keeps_its_finished_cells(tmp_path):
    command = [sys.executable, "-m", "flowbed", "compare", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: list(tmp_path.glob("cells/*.json")), 60)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 1
    assert json.loads(next(tmp_path.glob("cells/*.json")).read_text())["packet_ins"]


def test_reproduce_judges_a_papers_claims(flowbed, tmp_path):
    claims = flowbed("reproduce", "load-modes", "--trace", SAMPLE, "--json").json
    assert [set(claim) for claim in claims] == [{"name", "claim", "paper", "ours", "holds"}] * 10
    assert sum("at 150 entries, by Ethernet" in claim["claim"] for claim in claims) == 2
    assert "sample.pcap.gz" in (tmp_path / "results" / "reproduce" / "report.html").read_text()
    assert "did you mean 'mlfq'" in flowbed("reproduce", "mlqf").err


def latex_of(label):
    table = ResultTable(["traffic", "policy"], [["capture", label]])
    return tabular(table, "").splitlines()[5].removesuffix(r" \\")


@pytest.mark.parametrize(
    ("label", "latex"),
    [
        ("Ξ Ψς", r"$\Xi$ $\Psi$$\varsigma$"),
        ("Ρο", r"$\mathrm{P}$$o$"),
        ("5 \N{MICRO SIGN}s", r"5 $\mu$s"),
        ("\N{OHM SIGN}", r"$\Omega$"),
        ("ΐ", r"$\acute{\ddot{\iota}}$"),
        ("α\N{COMBINING ACUTE ACCENT} e\N{COMBINING ACUTE ACCENT}", r"$\acute{\alpha}$ é"),
        ("≠", r"$\neq$"),
    ],
)
def test_latex_has_commands_for_greek_letters(label, latex):
    assert latex_of(label) == latex


def test_no_letter_of_modern_or_polytonic_greek_is_left_raw_in_latex():
    signs = [*map(chr, [*range(0x386, 0x3D7), *range(0x1F00, 0x2000)]), *"ϰϱϴϵ"]
    letters = [sign for sign in signs if sign.isalpha() and sign != "\N{GREEK CAPITAL KAI SYMBOL}"]
    assert [letter for letter in letters if not latex_of(letter).isascii()] == []


@pytest.mark.parametrize("label", ["lru", "λ"])
def test_a_saved_figure_has_the_glyphs_of_its_labels(tmp_path, label):
    lines("a", "", ("x", "y"), {label: [(0, 1), (1, 2)]}).save(tmp_path)
    pdf = (tmp_path / "a.pdf").read_bytes()
    fonts = set(re.findall(rb"/BaseFont /(?:\w+\+)?(\S+)", pdf))
    assert (fonts, b"/Type3" in pdf) == ({b"DejaVuSans"}, False)
    assert "LastResort" not in (tmp_path / "a.svg").read_text()


def test_a_report_removes_the_files_of_an_earlier_one_and_keeps_a_users(tmp_path, monkeypatch):
    def files(folder):
        return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Plot, "render", lambda *_, **__: b"")  # plots are slow to draw
    two = [{"kind": "stream"}, {"kind": "ping"}]
    earlier = Results([simulate(traffic=two, duration_s=1, name=name) for name in "ab"])
    later = Results([simulate(packets=[(0, 0)])])
    earlier.report(used := tmp_path / "used")
    assert {"sources.tex", "figures/2-occupancy.pdf"} <= files(used)
    with monkeypatch.context() as patch:
        patch.setattr(Page, "write", interrupt)
        with pytest.raises(KeyboardInterrupt):
            earlier[:1].report(used)
    for name in (own := {"paper.tex", "figures/mine.pdf"}):
        (used / name).touch()
    later.report(used)
    later.report(fresh := tmp_path / "fresh")
    assert files(used) == files(fresh) | own
