import json
import os

import pytest

import flowbed as api
from controlplane.errors import InputError
from flowbed.inputs import mininet_files
from flowbed.inputs.network import load_network

TOPO = """from mininet.topo import Topo
print("loading")
class Line(Topo):
    def build(self, n=2, delay="2ms"):
        for i in range(1, n + 1):
            self.addLink(self.addHost(f"h{i}"), self.addSwitch(f"s{i}"))
            if i > 1:
                self.addLink(f"s{i - 1}", f"s{i}", delay=delay, bw=10, loss=1)
if __name__ == "__main__":
    raise SystemExit("main was run")
"""
OLD_STYLE = """class Old(Topo):
    def __init__(self):
        Topo.__init__(self)
        self.addSwitch("top-1")
        self.addNode("r0", ip="192.0.2.254/24")
        self.addLink(self.addHost("web", ip="192.0.2.7/24"), "top-1", port2=9)
        self.addLink("top-1", "r0")
        self.addLink(self.addHost("db", mac="02:00:00:00:00:01"), "r0")
"""
SCRIPT = """from mininet.net import Mininet
from mininet.node import RemoteController
from mininet.link import TCLink
def network():
    net = Mininet(topo=None, build=False, ipBase="192.0.2.0/24")
    net.addController(RemoteController("c0"))
    s1, s2 = net.addSwitch("s1"), net.addSwitch("s2")
    h1, h2 = net.addHost("h1"), net.addHost("h2")
    net.addLink(h1, s1, 0, 4)
    TCLink(s1, s2, delay="3ms")
    net.addLink("h2", net.get("s2"))
    h2.setIP("192.0.2.9/24")
    h2.cmd("true")
    try:
        net.start()
    finally:
        raise SystemExit("the script went on")
"""


@pytest.fixture
def load(tmp_path):
    def load(text, selection="", name="net.py"):
        (tmp_path / name).write_text(text)
        return load_network(f"{tmp_path / name}{selection}")

    return load


def test_a_topo_class_is_built_without_main_and_prints_to_standard_error(load, capfd):
    network = load(TOPO)
    assert network.hosts == [("h1", "s1", 1, "10.0.0.1"), ("h2", "s2", 1, "10.0.0.2")]
    assert [link[:3] for link in network.links] == [(("s1", 2), ("s2", 2), 0.002)]
    assert network.warnings == ["the links' bw, loss are not applied"]
    assert capfd.readouterr() == ("", "loading\n")


def test_arguments_are_those_of_mn_and_a_bare_delay_is_in_microseconds(load):
    network = load(TOPO + "topos = {'a': Line, 'b': None}", ":a,11,delay=500")
    assert network.hosts[9] == ("h10", "s10", 1, "10.0.0.10")
    assert [link.delay_s for link in network.links] == pytest.approx([0.0005] * 10)
    assert any("microseconds" in warning for warning in network.warnings)


def test_an_old_style_class_with_a_router_ports_and_addresses(load):
    network = load(TOPO + OLD_STYLE, ":Old")
    assert network.hosts == [("db", "r0", 1, "10.0.0.1"), ("web", "top_1", 9, "192.0.2.7")]
    assert network.warnings == [
        "nodes are renamed: 'top-1' is top_1",
        "hosts with several links are taken as switches: r0",
        "the nodes' ip, mac are not applied",
    ]


@pytest.mark.parametrize(("last_line", "selection"), [("network()", ""), ("", ":network")])
def test_a_script_is_recorded_until_it_starts_its_network(load, last_line, selection):
    network = load(SCRIPT + last_line, selection)
    assert network.hosts == [("h1", "s1", 4, "192.0.2.1"), ("h2", "s2", 2, "192.0.2.9")]
    assert [link[:3] for link in network.links] == [(("s1", 5), ("s2", 1), 0.003)]
    assert "line 15" in network.warnings[0]
    assert "cmd" in network.warnings[1]


@pytest.mark.parametrize(
    ("text", "selection", "message"),
    [
        (TOPO + OLD_STYLE, "", "several topologies.*Line, Old"),
        (TOPO, ":Lien", "no topology 'Lien'.*Line"),
        (TOPO, ":Line,x", "net.py, line 5: TypeError"),
        (TOPO.replace("n=2", "n"), "", "argument: 'n'.*net.py:Line,2"),
        (TOPO.replace('f"s{i - 1}"', '"s9"'), "", "s9"),
        ("\nprint 'hello'", "", "line 2: SyntaxError"),
        ("import sys\nsys.exit(0)", "", "line 2: SystemExit"),
        ("import os\nos._exit(0)", "", "Python ended"),
        ("", "", "no Topo class"),
        (SCRIPT, "", "a function may build.*network"),
        (SCRIPT + "network()", ":other", "line 15: the file starts a network"),
    ],
)
def test_a_file_that_builds_no_topology_is_refused(load, text, selection, message):
    with pytest.raises(InputError, match=message):
        load(text, selection)


def test_a_file_that_never_ends_is_refused(load, monkeypatch):
    monkeypatch.setattr(mininet_files, "TIMEOUT_S", 0.1)
    with pytest.raises(InputError, match="no topology within"):
        load("import time\ntime.sleep(60)")


def test_a_file_runs_again_only_after_a_module_that_it_imports_has_changed(load, tmp_path, capfd):
    text = "from sizes import N\n" + TOPO.replace("n=2", "n=N")
    for size in (2, 3):
        (tmp_path / "sizes.py").write_text(f"N = {size}")
        os.utime(tmp_path / "sizes.py", (size, size))
        assert [len(load(text).switches) for _ in range(2)] == [size, size]
    assert capfd.readouterr().err == "loading\n" * 2


def test_a_scenario_finds_the_file_in_its_own_folder(tmp_path):
    (tmp_path / "net.py").write_text(TOPO)
    (tmp_path / "run.yaml").write_text("topology: net.py:Line,3\nwatch: s3\nduration_s: 1")
    assert api.simulate(str(tmp_path / "run.yaml"))["watch"] == "s3"


def test_a_miniedit_drawing(load):
    def node(name, **options):
        return {"number": name[1], "opts": {"hostname": name, "nodeNum": int(name[1]), **options}}

    drawing = {
        "application": {"ipBase": "192.0.2.0/24"},
        "controllers": [],
        "hosts": [node("h5", sched="host"), node("h1", ip="192.0.2.77")],
        "switches": [node("s1", dpid=""), node("r2", switchType="legacyRouter")],
        "links": [
            {"src": "s1", "dest": "r2", "opts": {"delay": "5ms", "bw": 10}},
            {"src": "h1", "dest": "s1", "opts": {}},
            {"src": "r2", "dest": "h5", "opts": {}},
        ],
    }
    network = load(json.dumps(drawing), name="a.mn")
    assert network.hosts == [("h1", "s1", 2, "192.0.2.77"), ("h5", "r2", 2, "192.0.2.5")]
    assert network.links[0].delay_s == 0.005
    assert network.warnings == [
        "the routers r2 are taken as switches",
        "the links' bw is not applied",
    ]
    with pytest.raises(InputError, match="not in MiniEdit's format"):
        load(json.dumps(drawing | {"links": [{}]}), name="a.mn")
