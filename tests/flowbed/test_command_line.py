"""Tests what all commands share: --version, --help, the exit status after Ctrl-C, and tables."""

import re
import signal
import subprocess
import sys

import pytest
from typer.main import get_command

import flowbed as api
from flowbed.cli.app import app
from flowbed.scenario.reference import scenario_reference
from tests.rig import SAMPLE

SHORT = "--trace", SAMPLE, "--duration", 4


def test_the_version(flowbed):
    done = flowbed("--version")
    assert (done.status, done.out) == (0, f"flowbed {api.__version__}\n")


def command_tree(command, *words):
    yield words, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from command_tree(subcommand, *words, name)


COMMANDS = dict(command_tree(get_command(app)))


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_help_fits_80_columns_and_shows_no_python(flowbed, monkeypatch, words):
    monkeypatch.setenv("COLUMNS", "80")
    done = flowbed(*words, "--help")
    assert done.status == 0
    assert max(map(len, done.out.splitlines())) <= 80
    assert "\n  --help " in done.out
    assert re.findall(r"<.*|\{.*|\[\[.*|\bNone\b", done.out) == []
    for name, subcommand in getattr(COMMANDS[words], "commands", {}).items():
        summary = subcommand.help.splitlines()[0]
        assert re.search(rf"^  {name} +{re.escape(summary)}$", done.out, re.MULTILINE)
    for parameter in COMMANDS[words].params:
        if not parameter.hidden:
            assert "".join(parameter.help.split()) in "".join(done.out.split())


def test_help_lists_the_choices_of_a_flag_that_may_repeat(flowbed):
    assert "--replay recorded|causal " in flowbed("compare", "--help").out


def test_set_help_lists_every_option_as_plain_text(flowbed):
    done = flowbed("sim", "--set", "help")
    assert done.status == 0
    assert max(map(len, done.out.splitlines())) <= 80
    assert re.findall(r"`|^[#|]|]\(", done.out, re.MULTILINE) == []
    assert "\n  table.size (default: 1000)\n" in done.out
    assert "\n  acl.rules.N.action (required)\n" in done.out
    listed = re.findall(r"^  (?:\w+\.)*(\w+) \(", done.out, re.MULTILINE)
    assert listed == re.findall(r"^\| `(\w+)`", scenario_reference(), re.MULTILINE)


@pytest.mark.parametrize(
    "command",
    [
        "sim --trace input",
        "run --trace input",
        "compare --trace input",
        "size --limit packet_ins=1 --trace input",
        "curves --trace input",
        "reproduce load-modes --trace input",
        "trace info input",
    ],
)
def test_ctrl_c_exits_with_1(flowbed, monkeypatch, tmp_path, command):
    (tmp_path / "input").touch()
    monkeypatch.setattr(
        "flowbed.inputs.traces.reader.chunks_of", lambda _: signal.raise_signal(signal.SIGINT)
    )
    done = flowbed(*command.split())
    assert (done.status, done.out) == (1, "")
    assert "flowbed: interrupted" in done.err


def test_ctrl_c_during_start_up_exits_with_1():
    script = (
        "import signal, sys\n"
        "def on_audit(event, args):\n"
        "    if event == 'import' and args[0] == 'typer': signal.raise_signal(signal.SIGINT)\n"
        "sys.addaudithook(on_audit)\n"
        "from flowbed.cli import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "flowbed: interrupted\n")


@pytest.fixture
def table_lines(flowbed, monkeypatch):
    """Return a function that runs a command in a terminal of a given width.

    The function returns the output lines that fit the width, with runs of spaces collapsed.
    """
    monkeypatch.setattr(api.Results, "report", lambda *_: None)  # the report is slow to draw

    def run(columns, *args):
        monkeypatch.setenv("COLUMNS", str(columns))
        lines = flowbed(*args).out.splitlines()
        return [" ".join(line.split()) for line in lines if len(line) <= columns]

    return run


@pytest.mark.parametrize(
    ("columns", "last"), [(58, "loss"), (80, "p99, ms"), (120, "control bytes")]
)
def test_the_table_of_compare_has_the_columns_that_fit(table_lines, flowbed, columns, last):
    command = "compare", *SHORT, "--table-size", 50, "--policy", "fixed:timeout=10,evict=lru"
    (result,) = flowbed(*command, "--json").json
    heading, _, row, *_ = table_lines(columns, *command)
    assert heading.startswith("policy size packet-ins")
    assert heading.endswith(last)
    assert row.startswith(f"{result['policy']} 50 {result['packet_ins']:,} 0.0%")


def test_a_label_that_cannot_fit_wraps_and_its_numbers_stay_whole(table_lines, flowbed):
    label = " ".join(["word"] * 30)
    command = "compare", *SHORT, "--table-size", 10_000, "--policy", f"lru:label={label}"
    (result,) = flowbed(*command, "--json").json
    lines = table_lines(80, *command)
    assert lines[2].endswith(f"word 10,000 {result['packet_ins']:,}")
    assert " ".join(lines).count("word") == 30


def test_each_traffic_has_a_table_of_its_own(table_lines):
    other = SAMPLE.with_name("two-way.pcap.gz")
    lines = table_lines(80, "compare", *SHORT, "--trace", other, "--policy=lru", "--table-size=9")
    titles = [lines[i - 1] for i, line in enumerate(lines) if line.startswith("policy size")]
    assert titles == [SAMPLE.name, other.name]
