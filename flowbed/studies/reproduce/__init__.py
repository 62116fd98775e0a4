"""Reruns the experiments of five papers, and checks each of their claims against the results."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

from controlplane.errors import InputError, suggest
from flowbed.inputs.textfile import write_atomically
from flowbed.results.report.page import Page
from flowbed.studies.reproduce import batch_update, flow_cache, load_modes, mlfq, sat_flow
from flowbed.studies.reproduce.findings import PaperFindings

Paper = Callable[[str | None, int | None], PaperFindings]
"""Reruns one paper, given the user's capture and the number of workers. Either may be None."""

PAPERS: dict[str, Paper] = {
    "load-modes": load_modes.rerun,
    "sat-flow": lambda _, workers: sat_flow.rerun(workers),
    "batch-update": lambda _, workers: batch_update.rerun(workers),
    "flow-cache": lambda _, workers: flow_cache.rerun(workers),
    "mlfq": lambda _, workers: mlfq.rerun(workers),
}


def chosen_papers(name: str | None) -> list[Paper]:
    """Return the paper with this name, or all the papers if `name` is None."""
    if name is not None and name not in PAPERS:
        raise InputError(f"no paper {name!r}; {suggest(name, PAPERS)}")
    return [PAPERS[name]] if name else list(PAPERS.values())


def write_findings(findings: Sequence[PaperFindings], folder: Path) -> Path:
    """Write the report and claims.json to `folder`, and return the report's path."""
    claims = [{"name": f.name, **claim._asdict()} for f in findings for claim in f.claims]
    page = Page("The papers' experiments, rerun", folder)
    write_atomically(page.attachment("claims.json"), json.dumps(claims, indent=1) + "\n")
    page.lead(
        f"{sum(claim['holds'] for claim in claims)} of {len(claims)} claims hold in these runs."
    )
    for paper in findings:
        page.heading(paper.title)
        page.note(paper.method)
        rows = [(*claim[:3], "yes" if claim.holds else "no") for claim in paper.claims]
        page.table(("Claim", "Published", "Measured", "Holds"), rows)
        page.figures(plot._replace(name=f"{paper.name}-{plot.name}") for plot in paper.plots)
    return page.write()
