"""Writes the report: one HTML page, with its figures, tables and verdicts in files beside it."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from controlplane.errors import InputError
from flowbed.inputs.textfile import write_atomically
from flowbed.results import result
from flowbed.results.metrics import Metric
from flowbed.results.report.figures import figures
from flowbed.results.report.latex import tabular
from flowbed.results.report.page import Page
from flowbed.results.report.plot import Plot, look, undrawable
from flowbed.results.report.tuning import tuning_notes, tuning_table
from flowbed.results.result import FORMULA_STARTS
from flowbed.results.summary.comparisons import entries
from flowbed.results.summary.groups import every_run_set, grouped
from flowbed.results.summary.intervals import has_spread, trial_name, trials
from flowbed.results.summary.tables import flat, pings, sources, standings, switches
from flowbed.results.summary.verdicts import verdicts


def read_folder(folder: Path) -> list[result.Result]:
    """Return the results in a folder and in the folders directly inside it."""
    files = [
        *folder.glob("results.json"),
        *folder.glob("result.json"),
        *sorted(folder.glob("*/result.json")),
        *sorted(folder.glob("*/results.json")),
    ]
    files = files or sorted(folder.glob("cells/*.json"))  # An interrupted sweep has only these.
    if not (results := [done for file in files for done in result.load(file)]):
        raise InputError(f"{folder}: no results here; give the --out of run, sim or compare")
    return results


def _as_text(value: object) -> object:
    """Quote a text that starts like a formula, so that a spreadsheet does not run it."""
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value


def write_csv(rows: Sequence[Mapping[str, object]], path: Path) -> None:
    """Write the rows, with a column for every key that any row has."""
    file = io.StringIO()
    columns = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(file)
    writer.writerow(map(_as_text, columns))
    writer.writerows([_as_text(row.get(name)) for name in columns] for row in rows)
    write_atomically(path, file.getvalue().encode(errors="replace"))


def _statistic(run_sets: Sequence[Sequence[result.Result]]) -> str:
    """Return a sentence that says whether the numbers are means over seeds or time windows."""
    if spread := [run_set for run_set in run_sets if has_spread(run_set)]:
        counts = " or ".join(map(str, sorted({len(trials(run_set)) for run_set in spread})))
        trial = trial_name(spread[0])
        return f"The numbers are means over {counts} {trial}s, with 95% confidence intervals."
    return "Each number is from one run."


def named_plots(results: Sequence[result.Result]) -> Iterator[tuple[str, list[Plot]]]:
    """Yield the name of each workload or capture, with its figures.

    If there are several, each figure's file name starts with the number of its workload or capture.
    """
    groups = grouped(results)
    for i, (traffic, runs) in enumerate(groups.items(), 1):
        prefix = f"{i}-" if len(groups) > 1 else ""
        mark = " The values are estimated from a sample." * any(
            run_set[0].get("sample") for run_set in every_run_set(runs)
        )
        with look():
            plots = [
                plot._replace(name=prefix + plot.name, caption=plot.caption + mark)
                for plot in figures(runs)
            ]
        yield traffic, plots


def write_report(
    results: Sequence[result.Result], folder: Path, metrics: Sequence[Metric] = ()
) -> Path:
    """Write the report and its files into an existing folder, and return the page's path."""
    page = Page("flowbed report", folder)
    write_csv(flat(results), page.attachment("results.csv"))
    result.save(page.attachment("verdicts.json"), entries(results, metrics))
    groups = grouped(results).values()
    main = standings(results)
    by_source = sources(results)
    statistic = _statistic([run_set for runs in groups for run_set in every_run_set(runs)])
    for name, table in {"results": main, "sources": by_source}.items():
        if table.rows:
            text = tabular(table, statistic)
            write_atomically(page.attachment(f"{name}.tex"), text.encode(errors="replace"))
    for verdict in verdicts(results):
        page.lead(verdict)
    engines = dict.fromkeys(
        r["engine"] + (f" with {r['timing']} timing" if r["timing"] else "") for r in results
    )
    page.note(f"The results are from {', and '.join(engines)}. {statistic}")
    for note in tuning_notes(results):
        page.note(note)
    for warning in dict.fromkeys(warning for r in results for warning in r["warnings"]):
        page.note(f"Warning: {warning}")
    if boxes := undrawable("".join(label for runs in groups for label in runs)):
        page.note(f"Warning: the figures' font lacks {boxes} and draws boxes; use other labels.")
    if any(r.get("times_modelled") for r in results):
        page.note("The traffic is from flow records, so its packets' times are modelled.")
    tables = {
        "": main,
        "Tuning": tuning_table(results),
        "Every source": by_source,
        "Pings": pings(results),
        "Every switch": switches(results),
    }
    for traffic, plots in named_plots(results):
        page.heading(traffic)
        page.figures(plots)
        for title, (headings, rows) in tables.items():
            if own := [row[1:] for row in rows if row[0] == traffic]:
                page.table(headings[1:], own, title)
    return page.write()
