"""The `flowbed demo` command, which shows the five methods on live switches."""

import json
import shutil
import sys
import textwrap
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from controlplane.errors import RunError
from flowbed.cli import options as o
from flowbed.cli.terminal import TerminalProgress

if TYPE_CHECKING:
    from flowbed.demos import Demo
    from flowbed.results.objects import Result

_MAX_TEXT_WIDTH = 100
_READING_TIME_S = 2
"""The pause after a demo's results in a terminal, before the next live view fills the screen."""


def demo(
    method: Annotated[
        str | None,
        Argument(
            metavar="METHOD",
            help="load-modes, sat-flow, batch-update, flow-cache or mlfq. The default is all five.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Write each method's results to DIR/METHOD, and the first live result to "
            "DIR/result.json too.",
        ),
    ] = None,
    as_json: o.Json = False,
    switch: Annotated[
        o.SwitchKind,
        Option(metavar="auto|bmv2|embedded", help="The software switch, as for `flowbed run`."),
    ] = o.SwitchKind.AUTO,
) -> None:
    """Show the five methods on live switches, ten seconds each.

    Each demo says what to watch for, runs the scenario demo-METHOD in Mininet, and compares the
    result with a simulation of the same traffic without the method.
    """
    from flowbed.demos import chosen_demos
    from flowbed.results.result import save

    demos = chosen_demos(method)
    finished: list[tuple[Demo, list[Result]]] = []
    failure = None
    try:
        for number, each in enumerate(demos, 1):
            if finished and not as_json and sys.stdout.isatty():
                time.sleep(_READING_TIME_S)
            heading = f"{number} of {len(demos)}: {each.title}" if demos[1:] else each.title
            introduction = f"{heading}\n{'=' * len(heading)}\n{_wrapped(each.watch_for)}\n"
            print(introduction, file=sys.stderr if as_json else sys.stdout, flush=True)
            # Only the first run explains why the embedded switch was chosen.
            explained = switch != "auto" or number > 1
            live_progress = TerminalProgress(chose_switch=explained, caption=each.watch_for)
            try:
                live = each.run_live(switch.value, out, live_progress)
            except RunError as error:
                if out and number == 1 and error.result:
                    save(out / "result.json", dict(error.result))
                _show_warnings("live run", live_progress)
                raise
            if out and number == 1:
                save(out / "result.json", dict(live))
            baseline_progress = TerminalProgress()
            results = [live, *each.simulate_baselines(out, baseline_progress)]
            finished.append((each, results))
            if not as_json:
                _show_runs(each, results)
            _show_warnings("live run", live_progress)
            _show_warnings("baseline", baseline_progress)
    except KeyboardInterrupt:
        failure = RunError("interrupted")
    except RunError as error:
        failure = error
    if as_json:
        print(json.dumps([{"method": d.method, "results": [*map(dict, r)]} for d, r in finished]))
    elif finished[1:]:
        _show_effects(finished)
    if out and finished:
        print(f"Wrote {out / 'result.json'} and a folder for each method.", file=sys.stderr)
    if failure:
        raise failure


def _wrapped(text: str) -> str:
    return textwrap.fill(text, min(shutil.get_terminal_size().columns, _MAX_TEXT_WIDTH))


def _show_warnings(run: str, progress: TerminalProgress) -> None:
    for warning in dict.fromkeys(progress.warnings):
        progress.note(f"warning: {run}: {warning}")


def _change(value: float, baseline: float) -> str:
    """Return how a count differs from the baseline's, such as "32% fewer" or "3 more"."""
    if value == baseline:
        return "no change"
    if not baseline:
        return f"{value:,.0f} more"
    percent = abs(value - baseline) / baseline * 100
    # Rounding must not claim that a count did not change, or that it fell to zero.
    digits = 2 if round(percent) == 0 or (0 < value < baseline and round(percent) == 100) else 0
    return f"{percent:,.{digits}f}% {'fewer' if value < baseline else 'more'}"


def _show_runs(shown: "Demo", results: "list[Result]") -> None:
    """Print a row for each run of one demo, and then the demo's headline effect."""
    from flowbed.cli.display import show_table

    labels = [f"{shown.label} (live)", *(f"{each.label} (simulated)" for each in shown.baselines)]
    rows = [
        [label, *(measure(result) for measure in shown.metrics.values())]
        for label, result in zip(labels, results, strict=True)
    ]
    print()
    show_table(["run", *shown.metrics], rows)
    metric, value, baseline = shown.headline(results)
    effect = (
        f"Effect on {metric}: {_change(value, baseline)}, with {value:,.0f} in the live run and "
        f"{baseline:,.0f} in the simulated baseline ({shown.baselines[0].label})."
    )
    print(f"\n{_wrapped(effect)}\n", flush=True)


def _show_effects(finished: "list[tuple[Demo, list[Result]]]") -> None:
    """Print the headline effect of each finished demo."""
    from flowbed.cli.display import show_table

    rows = []
    for each, results in finished:
        metric, value, baseline = each.headline(results)
        rows.append([each.method, metric, round(value), round(baseline), _change(value, baseline)])
    print("The effect of each method\n=========================")
    show_table(["method", "metric", "with (live)", "without (simulated)", "change"], rows, 2)
    print("\nTo experiment, run `flowbed run demo-METHOD --set OPTION=VALUE`.", flush=True)
