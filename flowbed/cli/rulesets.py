"""Describes how a rule set was read, for `flowbed acl info`."""

from pathlib import Path
from typing import Any

from controlplane.acl.ternary import entry_count
from controlplane.errors import InputError
from flowbed.cli.display import show_table
from flowbed.inputs.rules import Flattened, RuleFile
from flowbed.results.summary.tables import printable
from flowbed.scenario.acl import AclOptions


def _facts(acl: Flattened) -> dict[str, Any]:
    permits = acl.default if acl.policy is None else acl.policy
    return {
        "used": acl.used,
        "rules": len(acl.rules),
        "tcam_entries": sum(entry_count(match) for match, _ in acl.rules),
        "default": "permit" if permits else "deny",
        "default_from": "acl.default" if acl.policy is None else "the file",
        "notes": [{"line": line or None, "note": note} for line, note in acl.notes],
    }


def describe(path: Path, options: AclOptions) -> dict[str, Any]:
    """Return the facts of the chosen chain or, if the user has yet to choose, of every list."""
    file = RuleFile(path)
    facts: dict[str, Any] = {"format": file.format, "chains": file.chains}
    if options.name is not None or not file.needs_name:
        return facts | _facts(options.flatten(file, options.name))
    lists = []
    for name in file.chains:
        try:
            lists.append(_facts(options.flatten(file, name)))
        except InputError as error:
            lists.append({"used": [name], "refused": str(error)})
    return facts | {"lists": lists}


def show(facts: dict[str, Any]) -> None:
    """Print the result of `describe`."""
    print(f"Format: {facts['format']}\n")
    if facts["chains"]:
        show_table(["chain or list", "rules in the file"], facts["chains"].items())
        print()
    acls = facts.get("lists", [facts])
    if rows := [
        (
            ", ".join(acl["used"]) or "the whole file",
            f"{acl['default']}, from {acl['default_from']}",
            acl["rules"],
            acl["tcam_entries"],
        )
        for acl in acls
        if "refused" not in acl
    ]:
        show_table(["flattened", "default action", "rules", "TCAM entries"], rows, 2)
        print()
    notes = {(note["line"] or 0, note["note"]) for acl in acls for note in acl.get("notes", [])}
    for line, note in sorted(notes):
        print(printable(f"Line {line}: {note}" if line else f"Note: {note}"))
    for acl in acls:
        if "refused" in acl:
            print(printable(f"{acl['used'][0]} is refused: {acl['refused']}"))
    if "lists" in facts:
        print("Choose one list with --set acl.name=NAME.")
    elif not notes:
        print("No line was approximated or left out.")
