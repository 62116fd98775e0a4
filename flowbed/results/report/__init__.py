"""The report: one HTML page, a CSV of every result, and each figure as SVG and PNG."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from controlplane.errors import InputError
from flowbed.results import result
from flowbed.results.report.figures import figures
from flowbed.results.report.page import Page
from flowbed.results.report.ranking import HEADINGS, grouped, standings, traffic_of, verdicts
from flowbed.inputs.textfile import write_atomically


def read_folder(folder: Path) -> list[result.Result]:
    files = [
        *folder.glob("results.json"),
        *folder.glob("result.json"),
        *sorted(folder.glob("*/result.json")),
        *sorted(folder.glob("*/results.json")),
    ]
    files = files or sorted(folder.glob("cells/*.json"))  # of a sweep that was interrupted
    if not (results := [done for file in files for done in result.load(file)]):
        raise InputError(f"{folder}: no results here; give the --out of run, sim or compare")
    return results


def _as_text(value: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def _write_csv(results: Sequence[result.Result], path: Path) -> None:
    columns = [
        name
        for name, value in results[0].items()
        if not isinstance(value, (dict, list)) and name != "cache"
    ]
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(["traffic", *columns])
    writer.writerows(map(_as_text, [traffic_of(r), *map(r.get, columns)]) for r in results)
    write_atomically(path, file.getvalue().encode(errors="replace"))


def write_report(results: Sequence[result.Result], folder: Path) -> Path:
    _write_csv(results, folder / "results.csv")
    page, groups = Page("flowbed report", folder), grouped(results)
    for verdict in verdicts(results):
        page.lead(verdict)
    engines = dict.fromkeys(
        r["engine"] + (f" with {r['timing']} timing" if r["timing"] else "") for r in results
    )
    page.note(
        f"From {', and '.join(engines)}. Percentages are geometric means over the table sizes."
    )
    for warning in dict.fromkeys(warning for r in results for warning in r["warnings"]):
        page.note(f"Warning: {warning}")
    rows = list(standings(results))
    for i, (traffic, runs) in enumerate(groups.items(), 1):
        page.heading(traffic)
        page.figures(figures(runs), f"{i}-" if len(groups) > 1 else "")
        page.table(HEADINGS[1:], [row[1:] for row in rows if row[0] == traffic])
    return page.write()
