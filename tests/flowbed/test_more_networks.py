import json

import pytest

import flowbed as api
from flowbed.inputs.network import load_network

CLAB = """name: lab
topology:
  defaults: {kind: linux}
  nodes:
    leaf-1: {kind: nokia_srlinux}
    frr:
    client1:
    client2: {image: alpine}
  links:
    - endpoints: ["client1:eth1", "leaf-1:e1-1"]
    - endpoints: [{node: leaf-1, interface: e1-2}, {node: frr, interface: eth1}]
    - endpoints: ["frr:eth2", "client2:eth1"]
    - endpoints: ["frr:eth3", "host:tap"]
"""
BRITE = """Topology: ( 2 Nodes, 1 Edges )
Model (5 - TopDown)
Model (1 - RTWaxman): 2 1000

Nodes: ( 2 )
7\t1\t1\t1\t1\t-1\tRT_NODE
9\t2\t2\t1\t1\t-1\tRT_NODE

Edges: ( 1 )
0\t7\t9\t330.1\t2.5E0\t10.0\t-1\t-1\tE_RT\tU
"""
ROCKETFUEL = "Mill+Town,+XA40 Lakeside,+XA41 2.5\r\nLakeside,+XA41 Mill+Town,+XA40 2.5\r\n"
NODES = [{"id": 0, "name": "Mill Town"}, {"id": 1, "name": "Mill Town"}]
TOPOHUB = json.dumps({"nodes": NODES, "edges": [{"source": 0, "target": 1, "dist": 9}]})


@pytest.mark.parametrize(
    ("name", "text", "switches", "delay_s"),
    [
        ("lab.clab.yml", CLAB, {"leaf_1", "frr"}, 0),
        ("a.brite", BRITE, {"s7", "s9"}, 0.0025),
        ("weights.intra", ROCKETFUEL, {"Mill_Town_XA40", "Lakeside_XA41"}, 0),
        ("latencies.intra", ROCKETFUEL, {"Mill_Town_XA40", "Lakeside_XA41"}, 0.0025),
        ("hub.json", TOPOHUB, {"Mill_Town", "Mill_Town_2"}, 0),
    ],
)
def test_two_switches_with_a_host_each(tmp_path, name, text, switches, delay_s):
    (tmp_path / name).write_text(text)
    network = load_network(str(tmp_path / name))
    assert (set(network.switches), len(network.hosts)) == (switches, 2)
    assert [link.delay_s for link in network.links] == [delay_s]
    result = api.simulate(tmp_path / name, duration=1, set={"traffic": [{"kind": "stream"}]})
    assert result.delivered == 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLAB.replace("client2:eth1", "client3:eth1"), "names 'client3'"),
        (BRITE.replace("( 1 )", "( 2 )"), "1 edges, which is not the number that it declares"),
        (BRITE.replace("0\t7\t9", "0\t7\t8"), "names node 8"),
        (ROCKETFUEL + "a b\n", "line 3 is not two routers"),
    ],
)
def test_a_damaged_one_is_refused(tmp_path, text, message):
    (tmp_path / "net").write_text(text)
    with pytest.raises(api.InputError, match=message):
        load_network(str(tmp_path / "net"))
