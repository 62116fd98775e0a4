"""The rules of the source's layout: which module may import and use which."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from functools import cache

import pytest

import controlplane
from tests.rig import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("controlplane", "flowbed")
    for path in (ROOT / package).rglob("*.py")
}


@cache
def all_nodes(module):
    return list(ast.walk(ast.parse(MODULES[module].read_text())))


def nodes(module, *kinds):
    return [node for node in all_nodes(module) if isinstance(node, kinds)]


def imports(module):
    """Yield (module, name) for each import, even in a function or under TYPE_CHECKING.

    The name is None where a whole module is imported.
    """
    package = module if MODULES[module].stem == "__init__" else module.rpartition(".")[0]
    for node in nodes(module, ast.Import, ast.ImportFrom):
        for alias in node.names:
            if isinstance(node, ast.Import):
                yield alias.name, None
                continue
            base = f"{package}.{node.module}" if node.level else node.module
            inner = f"{base}.{alias.name}"
            yield (inner, None) if inner in MODULES else (base, alias.name)


def test_no_imports_form_a_cycle():
    graph = {
        module: {name for name, what in imports(module) if what != "__version__"} & MODULES.keys()
        for module in MODULES
    }
    assert sum(map(len, graph.values())) > 300
    graphlib.TopologicalSorter(graph).prepare()


def test_imports_point_one_way_and_the_core_has_no_io_or_clock():
    io = "controlplane.p4runtime finsy asyncio socket time datetime threading pathlib".split()
    for module in (m for m in MODULES if m.startswith("controlplane")):
        barred = ("flowbed", *([] if "p4runtime" in module or "native" in module else io))
        assert not [name for name, _ in imports(module) if name.startswith(barred)], module


LAYERS = {
    "flowbed": [
        "__main__",
        "cli",
        "demos",
        "api",
        "studies ptf",
        "sim embedded live",
        "results",
        "scenario",
        "traffic",
        "inputs",
        "bmv2 device system flags progress p4c",
    ],
    "controlplane": [
        "p4runtime",
        "controller",
        "changes",
        "cache",
        "setup",
        "table queueing acl",
        "writes",
        "context",
        "paths policies",
    ],
}
"""The layers, from the top, each with its packages. Unlisted modules form the bottom layer."""


@pytest.mark.parametrize("root", LAYERS)
def test_each_package_uses_only_the_layers_below_it(root):
    """Packages in the same layer, such as the engines, do not use each other."""
    depth = {package: i for i, layer in enumerate(LAYERS[root]) for package in layer.split()}
    package_of = {name: name.split(".")[1] for name in MODULES if name.startswith(f"{root}.")}
    assert depth.keys() <= set(package_of.values())
    folders = {package for name, package in package_of.items() if name.count(".") > 1}
    assert folders - {"native"} <= depth.keys()
    wrong = [
        (module, name)
        for module, package in package_of.items()
        for name, _ in imports(module)
        if package_of.get(name) in depth.keys() - {package}
        and depth[package_of[name]] <= depth.get(package, 99)
    ]
    assert wrong == []


def test_no_stage_of_a_miss_knows_of_the_cache():
    users = {m for m in MODULES for name, _ in imports(m) if name.startswith("controlplane.cache")}
    outside = {m for m in users if m.startswith("controlplane") and ".cache." not in m}
    assert outside == {"controlplane.controller", "controlplane.changes.invalidation"}


WRITE_PATH_INTERFACE = {
    "writer": "put remove replace remove_again submitted backlog in_sync confirmed "
    "due_s next_write in_flight on_written sent_before retry_failed is_pending watch "
    "begin_read written_during_read reconcile end_read abandon restart batch_counters fast_path "
    "expedite updates_per_s backlog_s congested max_wait_s is_prompt",
    "fast_path": "take when_written busy next_write in_flight on_written",
}


def test_modules_outside_the_write_path_use_only_its_interface():
    """Its shadow table, reconciler, batcher and window are the writer's own."""
    imported, used = set(), {owner: set() for owner in WRITE_PATH_INTERFACE}
    for module in (m for m in MODULES if not m.startswith("controlplane.writes")):
        imported |= {what for name, what in imports(module) if "controlplane.writes" in name}
        for node in nodes(module, ast.Attribute):
            owner = ast.unparse(node.value).rpartition(".")[2].lstrip("_")
            # Elsewhere, a bare name `writer` is a CSV writer or a socket's.
            bare = isinstance(node.value, ast.Name) and not module.startswith("controlplane.table")
            if owner in used and not bare and "p4runtime.rpc" not in module:
                used[owner].add(node.attr)
    assert used == {owner: set(names.split()) for owner, names in WRITE_PATH_INTERFACE.items()}
    # The ACL and the rerun of the batch update paper make batchers of their own.
    assert imported == {"Writer", "WriteWatcher", "LatencyEstimator", "Batcher"}


def test_the_embedded_switch_starts_without_numpy_and_pydantic():
    """A live run starts a process for each switch, and these imports would double its cost."""
    code = "import sys, flowbed.embedded.__main__; print({'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True) == "set()\n"


def test_shipped_policies_import_only_public_names_and_their_own_folder():
    for module in (m for m in MODULES if m.startswith("controlplane.policies.")):
        folder = ".".join(module.split(".")[:3]) + "."
        for name, what in imports(module):
            if name.startswith(("controlplane", "flowbed")) and not name.startswith(folder):
                assert (name, what in controlplane.__all__) == ("controlplane", True), module


def test_no_module_reads_anothers_private_names():
    found = []
    for module in MODULES:
        attributes = nodes(module, ast.Attribute)
        own = {
            a.attr
            for a in attributes
            if isinstance(a.value, ast.Name) and a.value.id in ("self", "cls")
        }
        own |= {"_replace", "_asdict", "_fields", "_exit"}  # public in the standard library
        names = [a.attr for a in attributes if a.attr not in own]
        names += [what for _, what in imports(module) if what]
        found += [(module, name) for name in names if name[0] == "_" and name[-2:] != "__"]
    assert found == []


def classes():
    return [(module, node) for module in MODULES for node in nodes(module, ast.ClassDef)]


def test_every_class_has_a_docstring():
    assert [(module, node.name) for module, node in classes() if not ast.get_docstring(node)] == []


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for _, node in classes())
    assert [(module, node.name) for module, node in classes() if counts[node.name] > 1] == []
