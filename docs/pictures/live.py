"""Exports live.svg, a picture of the live view, from a real run. `make picture` runs this file."""

import contextlib
import io
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from rich.console import Console
from rich.terminal_theme import TerminalTheme

import flowbed
from flowbed.cli.dashboard import Status, render
from flowbed.progress import Progress

COLUMNS = 104
ROWS = 30
SETTINGS = {
    "table.size": 100,
    # The flood comes late and is not throttled, so the queues are split when the charts are full.
    "traffic.3": {"kind": "flood", "src": "h3", "rate_pps": 500, "start_s": 16},
    "protect.throttle": False,
    "queue.service_rate_per_s": 300,
}
THEME = TerminalTheme(
    background=(22, 27, 34),
    foreground=(220, 226, 232),
    normal=[
        (22, 27, 34),
        (248, 101, 93),
        (86, 196, 110),
        (227, 179, 65),
        (88, 146, 245),
        (188, 140, 255),
        (72, 197, 207),
        (220, 226, 232),
    ],
)


class StatusRecorder(Progress):
    """Keeps every status of a run."""

    def __init__(self) -> None:
        self.statuses: list[Status] = []

    @contextlib.contextmanager
    def live(self, switch: str, duration_s: float) -> Iterator[Callable[[Status], None]]:
        yield self.statuses.append


def has_split(status: Status) -> bool:
    _, _, groups = status["view"]["queue"]["tree"]
    return any(children for _, _, children in groups)


def main() -> None:
    recorder = StatusRecorder()
    result = flowbed.run("everything", set=SETTINGS, progress=recorder)
    frames = [s for s in recorder.statuses if s["time_s"] <= result.duration_s and has_split(s)]
    if not frames:
        sys.exit("no queue split during the run, so the picture was left as it is")
    console = Console(file=io.StringIO(), record=True, width=COLUMNS, color_system="truecolor")
    console.print(render(frames[-1], COLUMNS, ROWS))
    svg = console.export_svg(title="flowbed run", theme=THEME, unique_id="live")
    # Rich's template loads a web font. The picture must show the same without a network.
    svg = re.sub(r"@font-face \{.*?\}|<!--.*?-->", "", svg, flags=re.DOTALL)
    svg = svg.replace("Fira Code, monospace", "DejaVu Sans Mono, Menlo, Consolas, monospace")
    svg = svg.replace("font-size: 20px", "font-size: 21px")  # closes the gaps in the bars
    Path(__file__).with_name("live.svg").write_text(svg, encoding="utf-8")


if __name__ == "__main__":
    main()
