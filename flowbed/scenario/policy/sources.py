"""Loads a user's policy file, together with the user's own modules that it imports.

The files are read once and then carried as text. A worker therefore needs none of the files, and a
parameter sweep can tell when one has changed. Every run executes the text afresh, so no state leaks
from one run to the next.
"""

import ast
import builtins
import hashlib
import linecache
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.util import decode_source, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from controlplane.errors import InputError, explain

MAX_MODULES = 200
MAIN = "__policy__"
"""The module name that the policy's own file is given."""
_OURS = "controlplane", "flowbed"


def is_installed(path: str) -> bool:
    """Return whether a path belongs to Python or an installed package, which workers have too."""
    place = Path(path).resolve()
    library = Path(sysconfig.get_path("stdlib")).resolve()
    return bool({"site-packages", "dist-packages"} & {*place.parts}) or library in place.parents


def _find(name: str, folders: Sequence[Path]) -> Path | None:
    """Return the file or the package folder of a module, from the first folder that has it."""
    for folder in folders:
        base = folder.joinpath(*name.split("."))
        for path in (base / "__init__.py", base.with_name(f"{base.name}.py")):
            if path.is_file():
                return path
    # A folder without __init__.py counts as a package only if it is beside the policy file.
    return base if any((base := folders[0].joinpath(*name.split("."))).glob("*.py")) else None


def _package_of(name: str, path: str) -> str:
    """Return the package that a module's relative imports start from."""
    return "" if name == MAIN else name if _is_package(path) else name.rpartition(".")[0]


def _is_package(path: str) -> bool:
    return path.endswith("__init__.py") or not path.endswith(".py")


def _absolute(name: str, level: int, package: str) -> str:
    """Resolve a relative import.

    The policy's folder counts as a package with no name, so `from . import x` works there.
    """
    if not level:
        return name
    return resolve_name("." * level + name, f"_.{package}".rstrip(".")).partition(".")[2]


def _imported(path: Path, source: bytes, package: str) -> Iterator[tuple[str, bool]]:
    """Yield each imported name that may be a module, and whether the import is relative."""
    try:
        tree = ast.parse(source, str(path))
    except (SyntaxError, ValueError) as error:
        place = f", line {line}" if (line := getattr(error, "lineno", None)) else ""
        raise InputError(f"policy {path}{place}: {getattr(error, 'msg', error)}") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, False) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            try:
                base = _absolute(node.module or "", node.level, package)
            except ImportError:  # Executing the module will report this error.
                continue
            yield from ((f"{base}.{a.name}".lstrip("."), node.level > 0) for a in node.names)


@dataclass(frozen=True)
class Sources:
    """The source text of a policy file and of the user's modules that it imports."""

    modules: dict[str, tuple[str, bytes]]
    """Each module's path and text, by module name."""

    @classmethod
    def read(cls, file: str) -> "Sources":
        """Read a policy file and follow its imports, without executing any of them."""
        elsewhere = [Path(p) for p in sys.path if p and not is_installed(p)]
        folders = [Path(file).parent, *elsewhere]
        found = {}
        pending = {MAIN: Path(file)}
        while pending:
            name, path = pending.popitem()
            try:
                source = b"" if name != MAIN and path.is_dir() else path.read_bytes()
            except OSError as error:
                raise InputError(f"policy {path}: {error.strerror}") from None
            found[name] = str(path), source
            if len(found) > MAX_MODULES:
                raise InputError(
                    f"policy {file}: the file imports over {MAX_MODULES} modules of its own; "
                    "install them as a package instead"
                )
            for dotted, relative in _imported(path, source, _package_of(name, str(path))):
                parts = dotted.split(".")
                if relative or not (parts[0] in _OURS or parts[0] in sys.stdlib_module_names):
                    for end in range(1, len(parts) + 1):
                        inner = ".".join(parts[:end])
                        if (place := _find(inner, folders)) is None:
                            break
                        if inner not in found:
                            pending[inner] = place
        return cls(found)

    @property
    def version(self) -> str:
        """A short hash of all the source text."""
        texts = sorted((name, source) for name, (_, source) in self.modules.items())
        return hashlib.sha256(repr(texts).encode()).hexdigest()[:8]

    def execute(self) -> ModuleType:
        """Execute the policy file and return its module. Raises InputError if the code fails."""
        path = self.modules[MAIN][0]
        try:
            return _Importer(self).load(MAIN)
        except (Exception, SystemExit) as error:
            while error.__traceback__ and (inner := error.__traceback__.tb_next):
                if inner.tb_frame.f_code.co_filename == path:
                    break
                error.__traceback__ = inner
            raise InputError(f"policy {path}: {explain(error)}") from None


class _Importer:
    """Imports the user's modules from `Sources`, apart from the modules of this process."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources.modules
        self._prefix = f"flowbed_policy_{sources.version}"
        self._loaded = {"": ModuleType(self._prefix)}
        self._builtins = {**vars(builtins), "__import__": self._import}

    def load(self, name: str) -> ModuleType:
        """Return a module, executing it and its parent packages on first use."""
        if name in self._loaded:
            return self._loaded[name]
        parent_name, _, last = name.rpartition(".")
        parent = self.load(parent_name)
        if name in self._loaded:  # Its package has imported it.
            return self._loaded[name]
        path, source = self._sources[name]
        module = self._loaded[name] = ModuleType(f"{self._prefix}.{name}")
        vars(module).update(__file__=path, __builtins__=self._builtins)
        vars(module)["__within__"] = _package_of(name, path)
        sys.modules[module.__name__] = module  # `dataclasses` looks up a class's module by name.
        linecache.cache[path] = len(source), None, decode_source(source).splitlines(True), path
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        setattr(parent, last, module)
        return module

    def _import(
        self, name: str, scope: Any = None, local: Any = None, names: Any = (), level: int = 0
    ) -> ModuleType:
        """Stand in for `__import__` in the user's modules. Other names are imported as usual."""
        full = _absolute(name, level, (scope or {}).get("__within__", ""))
        if not level and full.partition(".")[0] not in self._sources:
            return builtins.__import__(name, scope, local, names, 0)
        if full and full not in self._sources:
            raise ModuleNotFoundError(f"No module named {full!r} beside the policy")
        module = self.load(full)
        for inner in (f"{full}.{each}".lstrip(".") for each in names or ()):
            if inner in self._sources:
                self.load(inner)
        return module if names else self.load(full.partition(".")[0])
