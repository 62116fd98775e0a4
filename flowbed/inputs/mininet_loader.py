"""Runs a Mininet topology file, and prints its nodes and links as JSON.

`mininet_files` runs this script in a process of its own, with the file's path and the text
`NAME,ARGS` as arguments, and the file's source on standard input. The script imports nothing from
flowbed, so that it starts quickly.
"""

import inspect
import json
import os
import random
import sys
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

import mininet.clean
import mininet.cli
import mininet.link
import mininet.net
import mininet.node
from mininet.topo import Topo
from mininet.util import splitArgs

_MODULE = "custom"


class _UsageError(Exception):
    """The file does not say which topology to build, or does not build one."""


class _RecordedNode:
    """Stands for a node of a `Mininet()` network. It keeps `setIP`, and notes other calls."""

    def __init__(self, name: str, options: dict[str, Any], skipped: set[str]) -> None:
        self.name = name
        self.params = options
        self._skipped = skipped

    def __str__(self) -> str:
        return self.name

    def setIP(self, ip: str, *_: Any, **__: Any) -> None:  # noqa: N802
        self.params["ip"] = ip

    def __getattr__(self, method: str) -> Callable[..., str]:
        def skip(*_: Any, **__: Any) -> str:
            self._skipped.add(method)
            return ""

        return skip


class _NetworkRecorder:
    """Collects the nodes and links that a file defines."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.nodes: dict[str, _RecordedNode] = {}
        self.links: list[dict[str, Any]] = []
        self.ip_base = "10.0.0.0/8"
        self.skipped: set[str] = set()
        self.opened: set[str] = set()
        self.pending_name = ""
        """The name that the user chose, until the file has been loaded and the name looked up."""
        self.output = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)  # The file's own prints go to standard error.
        random.seed(0)
        self.random_state = random.getstate()

    def add_node(self, name: str, **options: Any) -> _RecordedNode:
        self.nodes[str(name)] = _RecordedNode(str(name), options, self.skipped)
        return self.nodes[str(name)]

    def add_link(
        self, node1: Any, node2: Any, port1: Any = None, port2: Any = None, **options: Any
    ) -> _RecordedNode:
        ends = {"node1": str(node1), "node2": str(node2), "port1": port1, "port2": port2}
        self.links.append(options | ends)
        return _RecordedNode("link", {}, self.skipped)

    def add_topo(self, topo: Any) -> None:
        for name in topo.nodes():
            self.add_node(name, **topo.nodeInfo(name))
        for *_, options in topo.links(sort=True, withInfo=True):
            self.add_link(**options)

    def replace_mininet(self) -> None:
        """Make Mininet's classes record a network, and stop where they would start it."""

        def create(net: Any, topo: Any = None, *_: Any, **options: Any) -> None:
            net.topo = topo
            net.nameToNode = self.nodes
            net.hosts, net.switches, net.controllers, net.links = [], [], [], []
            self.ip_base = options.get("ipBase", self.ip_base)
            if topo:
                self.add_topo(topo)
                net.hosts = [self.nodes[str(name)] for name in topo.hosts()]
                net.switches = [self.nodes[str(name)] for name in topo.switches()]

        def adder(group: str, **fixed: Any) -> Callable[..., _RecordedNode]:
            def add(net: Any, name: str, cls: Any = None, **options: Any) -> _RecordedNode:
                getattr(net, group).append(node := self.add_node(name, cls=cls, **options, **fixed))
                return node

            return add

        def skip(what: str) -> Callable[..., None]:
            return lambda *_, **__: self.skipped.add(what)

        def link(_: Any, *ends: Any, **options: Any) -> None:
            self.add_link(*ends, **options)

        def add_nat(*_: Any, **__: Any) -> _RecordedNode:
            self.skipped.add("addNAT")
            return _RecordedNode("nat", {}, set())

        def refuse(*_: Any, **__: Any) -> None:
            raise _UsageError("a node is made directly; add it with addHost or addSwitch")

        net = mininet.net.Mininet
        net.__init__ = create
        net.addHost = adder("hosts")
        net.addSwitch = adder("switches", isSwitch=True)
        net.addLink = lambda _, *ends, **options: self.add_link(*ends, **options)
        net.addController = lambda *_, **__: _RecordedNode("controller", {}, set())
        net.addNAT = add_nat
        net.build = net.start = net.run = net.interact = mininet.cli.CLI.__init__ = self.stop
        mininet.link.Link.__init__ = mininet.link.TCLink.__init__ = link
        mininet.link.Intf.__init__ = skip("Intf")
        mininet.clean.cleanup = mininet.clean.Cleanup.cleanup = skip("cleanup")
        mininet.node.Node.__init__ = refuse
        for cls in (mininet.node.Controller, *mininet.node.Controller.__subclasses__()):
            cls.__init__ = lambda *_, **__: None

    def stop(self, *_: Any, **__: Any) -> NoReturn:
        """Report the network that the file is about to start."""
        line = self.line(traceback.extract_stack())
        if self.pending_name:
            error = (
                f"the file starts a network before {self.pending_name!r} can be built; move that "
                'code under `if __name__ == "__main__":`, or give the file without a name'
            )
            self.exit({"error": error, "line": line})
        self.report(f"the network starts on line {line}, so the rest of the script is not run")

    def line(self, frames: traceback.StackSummary) -> int | None:
        """Return the file's innermost line in a stack."""
        return next((f.lineno for f in reversed(frames) if f.filename == self.path), None)

    def load(self, source: str, selection: str) -> NoReturn:
        """Run the file, build the topology that `selection` names, and report it."""
        name, args, keywords = splitArgs(selection)
        self.pending_name = name or selection
        module = sys.modules[_MODULE] = type(sys)(_MODULE)
        module.__file__ = self.path
        names = vars(module)
        exec(compile(source, self.path, "exec"), names)
        self.pending_name = ""
        defined = {k: v for k, v in names.items() if getattr(v, "__module__", None) == _MODULE}
        choices = (
            dict(names.get("topos") or {})
            or {k: v for k, v in defined.items() if inspect.isclass(v) and issubclass(v, Topo)}
            or {k: v for k, v in names.items() if isinstance(v, Topo)}
        )
        if self.nodes and not selection:
            self.report()
        if not name and len(choices) == 1:
            (name,) = choices
        if (chosen := choices.get(name, names.get(name))) is None:
            functions = [k for k, v in defined.items() if inspect.isfunction(v)]
            if not (known := ", ".join(map(str, choices or functions))):
                raise _UsageError("the file has no Topo class, no `topos` and no Mininet network")
            problem = f"no topology {name!r}" if name else "the file has several topologies"
            if not choices and not name:
                problem = "the file has no Topo class, but a function may build the network"
            raise _UsageError(f"{problem}; write {self.path}:NAME, where NAME is one of {known}")
        self.nodes.clear()
        self.links.clear()
        try:
            built = chosen if isinstance(chosen, Topo) and not args else chosen(*args, **keywords)
        except TypeError as error:
            if "argument" in str(error):
                error.add_note(f"give a topology's arguments as in {self.path}:{name},2,key=value")
            raise
        if isinstance(built, Topo):
            self.add_topo(built)
        if not self.nodes:
            raise _UsageError(f"{name} adds no hosts or switches")
        self.report()

    def report(self, *notes: str) -> NoReturn:
        warnings = list(notes)
        if self.skipped:
            warnings.append(f"the script's calls of {', '.join(sorted(self.skipped))} are skipped")
        if random.getstate() != self.random_state:
            warnings.append("the file uses `random`, whose seed is 0 unless the file sets another")
        nodes = {name: node.params for name, node in self.nodes.items()}
        network = {"nodes": nodes, "links": self.links, "ip_base": self.ip_base}
        self.exit({"network": network, "warnings": warnings, "opened": sorted(self.opened)})

    def exit(self, report: dict[str, Any]) -> NoReturn:
        """Print the report and end the process, without running the file's exception handlers."""
        json.dump(report, self.output, default=str, skipkeys=True)
        self.output.flush()
        os._exit(0)

    def note_open(self, event: str, args: tuple[Any, ...]) -> None:
        """Audit hook that lists the modules and data files on which the topology depends."""
        if event == "open" and isinstance(args[0], str):
            self.opened.add(os.path.abspath(args[0]))


def main() -> None:
    _, path, selection = sys.argv
    source = sys.stdin.buffer.read().decode()
    loader = _NetworkRecorder(path)
    loader.replace_mininet()
    sys.argv = [path]
    sys.path.insert(0, os.path.dirname(os.path.abspath(path)))
    sys.addaudithook(loader.note_open)
    try:
        loader.load(source, selection)
    except BaseException as error:  # The file may also call sys.exit.
        line = loader.line(traceback.extract_tb(error.__traceback__))
        text = str(error) if isinstance(error, _UsageError) else f"{type(error).__name__}: {error}"
        if isinstance(error, SyntaxError) and error.filename == path:
            line = error.lineno
            text = f"{type(error).__name__}: {error.msg}"
        loader.exit({"error": "; ".join([text, *getattr(error, "__notes__", ())]), "line": line})


if __name__ == "__main__":
    main()
