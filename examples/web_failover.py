"""Serves HTTP on one host, fetches a page from another, cuts a link, and checks the rules.

Run it as `python examples/web_failover.py [auto|bmv2|embedded]`. It needs no root.

    h1 -- s1 ------ s2 -- h2
            \\      /
             `-s3-'
"""

import sys
from typing import Any

import flowbed

TRIANGLE = {
    "hosts": ["h1", "h2"],
    "switches": ["s1", "s2", "s3"],
    "links": [["h1", "s1"], ["h2", "s2"], ["s1", "s2"], ["s1", "s3"], ["s3", "s2"]],
}
FETCH = "import sys, urllib.request; print(urllib.request.urlopen(sys.argv[1], timeout=30).status)"


def web_rules(net: flowbed.Testbed, switch: str) -> list[dict[str, Any]]:
    """Return a switch's rules for packets to the web server."""
    return [rule for rule in net.rules(switch) if rule["dst_port"] == "8000"]


def main(switch: Any = "auto") -> None:
    with flowbed.testbed({"topology": TRIANGLE}, policy="lru", switch=switch) as net:
        server = net["h2"].popen(["python3", "-um", "http.server", "8000"])
        assert server.stdout
        server.stdout.readline()  # The server prints a line once it is listening.
        fetch = ["python3", "-c", FETCH, f"http://{net['h2'].IP()}:8000/"]

        assert net["h1"].pexec(fetch) == ("200\n", "", 0)
        assert [rule["action"] for rule in web_rules(net, "s1")] == ["port 2"]  # straight to s2
        assert web_rules(net, "s3") == []

        net.set_link("s1", "s2", up=False)
        assert web_rules(net, "s1") == []  # The controller has removed the old path's rules.

        assert net["h1"].pexec(fetch) == ("200\n", "", 0)
        assert {rule["action"] for rule in web_rules(net, "s1")} == {"port 3"}  # by way of s3
        assert web_rules(net, "s3") != []
    result = net.result
    print(f"Both fetches worked: {result.packet_ins} packet-ins, {result.pruned} pruned rules")


if __name__ == "__main__":
    main(*sys.argv[1:])
