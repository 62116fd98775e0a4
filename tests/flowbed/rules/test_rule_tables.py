"""CSV files of rules, and lists of prefixes."""

import pytest

from controlplane.errors import InputError
from controlplane.flow import address_of


def packet(src="10.0.0.1", dst="10.9.0.2", protocol=6, sport=40000, dport=22):
    return address_of(src), address_of(dst), protocol, sport, dport


@pytest.mark.parametrize(
    "text",
    [
        "id,src_ip,protocol,dst_port,action\n1,10.0.0.1,any,*,allow\n2,any,TCP,22-25,deny\n",
        "Rules;;\n\nSource Address;Proto;Destination Port;Action\n10.0.0.1;;;PASS\n;6;22:25;Drop\n",
        "nw_src\tnw_proto\ttp_dst\taction\n10.0.0.1\t\t\taccept\n\t6.0\t22.0 25\tblock\n",
        'seq,src,proto,port,action\n20,,tcp,"ssh, 25",deny\n10,10.0.0.1,ip,,permit\n',
        "priority,src,proto,dport,action\n9,10.0.0.1,,,permit\n1,,tcp,22-25,deny\n",
        "priority,src,proto,dport,action\n1,10.0.0.1,,,permit\n9,10.0.0.2,tcp,22-25,deny\n",
        "openflow_priority,src,proto,dport,action\n1,,tcp,22-25,deny\n9,10.0.0.1,,,permit\n",
        "enabled,src,proto,dport,action\nno,,,,deny\nyes,!10.0.0.1,tcp,22-25,deny\n",
    ],
)
def test_one_firewall_in_many_spellings(acl, text):
    rules = acl(text)
    assert rules.permits(packet())
    assert not rules.permits(packet(src="10.0.0.2"))
    assert not rules.permits(packet(src="10.0.0.2", dport=25))
    assert rules.permits(packet(src="10.0.0.2", dport=26))
    assert rules.permits(packet(src="10.0.0.2", protocol=17))


def test_a_port_without_a_protocol_means_tcp_or_udp(acl):
    rules = acl("dst_port,action\n0-1023,deny\n")
    assert not rules.permits(packet(protocol=17))
    assert rules.permits(packet(protocol=1, sport=0, dport=0))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("any,10-Jan,deny,", "date"),
        ("any,01/10/2024,deny,", "date"),
        ("any,20:21:00,deny,", "date"),
        ('any,"3,389",deny,', "thousands"),
        ("any,0,deny,", "zero"),
        ("10.0.0.0 255.0.0.0,22,deny,", "prefix length"),
        ("10.0.0.0/0.0.0.255,22,deny,", "wildcard mask"),
        ("any,22,maybe,", "permit or deny"),
        ("any,22", "2 fields"),
        ("any,22,deny,00:00:00:00:00:01", "src_mac"),
    ],
)
def test_a_doubtful_row_is_refused_with_its_line(acl, row, cause):
    with pytest.raises(InputError, match=rf"\b3: .*{cause}"):
        acl(f"src,dst_port,action,src_mac\nany,80,allow,any\n{row}\n")


def test_a_priority_whose_direction_matters_is_refused(acl):
    with pytest.raises(InputError, match="openflow_priority"):
        acl("priority,src,action\n1,10.0.0.0/8,deny\n2,10.0.0.1,allow\n")


LIST = "# list\n; more\n192.0.2.7\n10.0.0.0/24 ; SBL1\n10.1.0.5 - 10.1.0.9\n2001:db8::/32 # v6\n"


@pytest.mark.parametrize(
    ("address", "listed"),
    [
        ("192.0.2.7", True),
        ("192.0.2.8", False),
        ("10.0.0.255", True),
        ("10.1.0.9", True),
        ("10.1.0.10", False),
        ("2001:db8::1", True),
        ("2001:db9::1", False),
    ],
)
def test_a_listed_address_matches_at_either_end(acl, address, listed):
    other = "::2" if ":" in address else "8.8.8.8"
    blocking = acl(LIST)
    allowing = acl(LIST, file_action="permit", default="deny")
    for header in (packet(address, other), packet(other, address)):
        assert blocking.permits(header) != listed
        assert allowing.permits(header) == listed
    assert "source or its destination" in blocking.warnings()[0]


@pytest.mark.parametrize("line", ["10.0.0.256", "10.0.0.0 255.0.0.0", "10.0.0.1;10.0.0.2", "a.org"])
def test_a_bad_line_of_a_list_is_refused(acl, line):
    with pytest.raises(InputError, match=r"\b7: "):
        acl(f"{LIST}{line}\n")
