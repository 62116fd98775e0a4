"""Writes the report: one HTML page, with its figures, tables and verdicts in files beside it."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from controlplane.errors import InputError
from flowbed.inputs.textfile import write_atomically
from flowbed.results import result
from flowbed.results.metrics import Metric
from flowbed.results.metrics.chosen import COMPLETION_CAVEAT, needs_causal_replay, text_of
from flowbed.results.report.figures import figures
from flowbed.results.report.latex import tabular
from flowbed.results.report.page import Page
from flowbed.results.report.plot import Plot, look, undrawable
from flowbed.results.report.setup import setup_rows
from flowbed.results.report.tuning import tuning_notes, tuning_table
from flowbed.results.result import FORMULA_STARTS
from flowbed.results.summary.command import Request, saved_request
from flowbed.results.summary.comparisons import entries
from flowbed.results.summary.groups import every_run_set, grouped
from flowbed.results.summary.intervals import has_spread, trial_name, trials
from flowbed.results.summary.tables import flat, paper_table, pings, sources, standings, switches
from flowbed.results.summary.verdicts import verdicts


def _result_files(folder: Path) -> list[Path]:
    files = [
        *folder.glob("results.json"),
        *folder.glob("result.json"),
        *sorted(folder.glob("*/result.json")),
        *sorted(folder.glob("*/results.json")),
    ]
    return files or sorted(folder.glob("cells/*.json"))  # An interrupted sweep has only these.


def read_folder(folder: Path) -> list[result.Result]:
    """Return the results in a folder and in the folders directly inside it."""
    if not (results := [done for file in _result_files(folder) for done in result.load(file)]):
        raise InputError(f"{folder}: no results here; give the --out of run, sim or compare")
    return results


def request_of(folder: Path) -> Request:
    """Return the request of a folder's first sweep. It has no command if there are other runs."""
    first, *others = _result_files(folder)
    request = saved_request(first.parent) if first.name == "results.json" else Request()
    return request._replace(command="") if others else request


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


def named_plots(
    results: Sequence[result.Result], metrics: Sequence[Metric] = ()
) -> Iterator[tuple[str, list[Plot]]]:
    """Yield the name of each workload or capture, with its figures.

    If there are several, each figure's file name starts with the number of its workload or capture.
    """
    groups = grouped(results)
    for i, (traffic, runs) in enumerate(groups.items(), 1):
        prefix = f"{i}-" if len(groups) > 1 else ""
        mark = " The values are estimated from a sample." * any(
            run_set[0].get("sample") for run_set in every_run_set(runs)
        )
        plots: dict[str, Plot] = {}
        with look():
            for plot in figures(runs, metrics):
                name = prefix + plot.name
                while name in plots:  # The names of two of a policy's metrics can give one name.
                    name += "-2"
                plots[name] = plot._replace(name=name, caption=plot.caption + mark)
        yield traffic, list(plots.values())


def _write_latex(
    page: Page, results: Sequence[result.Result], metrics: Sequence[Metric], statistic: str
) -> None:
    note = f"{statistic} Bold marks a clear lead over every other policy."
    if any(needs_causal_replay(metric.key, results) for metric in metrics):
        note += f" These runs have recorded replay, and {COMPLETION_CAVEAT}."
    for name, of in {"results": "", "sources": "sources"}.items():
        if (table := paper_table(results, metrics, of)).rows:
            text = tabular(table, note, metrics)
            write_atomically(page.attachment(f"{name}.tex"), text.encode(errors="replace"))


def _add_setup(page: Page, results: Sequence[result.Result], command: str) -> None:
    page.heading("Set-up")
    page.facts(setup_rows(results))
    if command:
        page.note("To repeat these runs, give this in the folder where they first ran:")
        page.code(command)
    else:
        page.note(
            "To repeat a run, save the `scenario` object of its JSON as a file, and give that file "
            "to `flowbed sim` or `flowbed run`."
        )


def write_report(
    results: Sequence[result.Result], folder: Path, metrics: Sequence[Metric], request: Request
) -> Path:
    """Write the report and its files into an existing folder, and return the page's path."""
    page = Page("flowbed report", folder)
    write_csv(flat(results), page.attachment("results.csv"))
    result.save(page.attachment("verdicts.json"), entries(results, metrics))
    groups = grouped(results).values()
    statistic = _statistic([run_set for runs in groups for run_set in every_run_set(runs)])
    _write_latex(page, results, metrics, statistic)
    _add_setup(page, results, request.with_metrics([text_of(metric) for metric in metrics]))
    for note in tuning_notes(results):
        page.note(note)
    page.heading("Verdicts")
    for verdict in verdicts(results, metrics):
        page.lead(verdict)
    page.note(statistic)
    for warning in dict.fromkeys(warning for r in results for warning in r["warnings"]):
        page.note(f"Warning: {warning}")
    labels = [*(label for runs in groups for label in runs), *(metric.label for metric in metrics)]
    if boxes := undrawable("".join(labels)):
        page.note(f"Warning: the figures' font lacks {boxes} and draws boxes; use other labels.")
    if any(r.get("times_modelled") for r in results):
        page.note("The traffic is from flow records, so its packets' times are modelled.")
    tables = {
        "": standings(results, metrics),
        "Tuning": tuning_table(results),
        "Every source": sources(results, metrics),
        "Pings": pings(results, metrics),
        "Every switch": switches(results, metrics),
    }
    for traffic, plots in named_plots(results, metrics):
        page.heading(traffic)
        leading = [plot for plot in plots if plot.leads] or plots
        page.figures(leading)
        for title, (headings, rows) in tables.items():
            if own := [row[1:] for row in rows if row[0] == traffic]:
                page.table(headings[1:], own, title)
        if rest := [plot for plot in plots if plot not in leading]:
            with page.folded(f"More figures ({len(rest)})"):
                page.figures(rest)
    return page.write()
