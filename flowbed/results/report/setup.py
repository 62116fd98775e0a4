"""Describes the set-up of the runs, with which the report opens."""

from collections.abc import Callable, Sequence

from flowbed.results.result import Result
from flowbed.results.summary.groups import default_size, label_of, traffic_of


def _traffic(result: Result) -> str:
    kinds = [source["kind"] for source in result["scenario"]["traffic"] if "file" not in source]
    generated = f" (generated: {', '.join(dict.fromkeys(kinds))})" * bool(kinds)
    sample = result.get("sample")
    sampled = f", sampled at {100 * sample['fraction']:g}% of the connections" if sample else ""
    start_s = (result.get("window") or result).get("start_s")
    return traffic_of(result) + generated + (f", from {start_s:g} s" if start_s else "") + sampled


def _repeats(results: Sequence[Result]) -> str:
    """Say which time windows and seeds were run, and for how long each was measured."""
    lengths = sorted({float(f"{result['duration_s']:.3g}") for result in results})
    length = " to ".join(f"{each:,g}" for each in dict.fromkeys([lengths[0], lengths[-1]]))
    seeds = sorted({result["seed"] for result in results})
    text = f"seed{'s' * (len(seeds) > 1)} {', '.join(map(str, seeds))}"
    if windows := [result["window"] for result in results if result.get("window")]:
        numbers = sorted({window["number"] for window in windows})
        count = max(window["of"] for window in windows)
        which = f"windows {', '.join(map(str, numbers))} of {count}"
        text = f"{f'{count} time windows' if len(numbers) == count else which}, with {text}"
    return f"{text}; each run is measured for {length} s"


def _warm_up(result: Result) -> str:
    warm_up_s = result.get("warm_up_s")
    return f"{warm_up_s:g} s before each run is measured" if warm_up_s else "none"


def _network(result: Result) -> str:
    topology = result["scenario"]["topology"]
    name = topology if isinstance(topology, str) else "the scenario's own topology"
    key = result["scenario"]["table"]["key"]
    return f"{name}, watching {result['watch']}, with rules that match {key}"


def _device(result: Result) -> str:
    options = result["scenario"].get("device") or {}
    given = [
        str(value) if name == "profile" else f"{name}={value}"
        for name, value in options.items()
        if value is not None
    ]
    return ", ".join(given) or "no device profile"


def _delays(result: Result) -> str:
    scenario = result["scenario"]
    delay = scenario.get("control_delay_s", 0)
    text = f"{1000 * delay:g} ms" if isinstance(delay, int | float) else f"{delay} s"
    timing = f"{result['timing']} timing" if result["timing"] else "the live switch's own timing"
    return f"a control delay of {text}, with {timing}"


def _replay(result: Result) -> str:
    if result["scenario"].get("replay") == "causal":
        return "causal (a reply waits until its request has arrived)"
    return "recorded (each packet is sent at its recorded time)"


def _policy(result: Result) -> str:
    label = label_of(result)
    if result.get("tuning"):
        return label
    return label if label == result["policy"] else f"{label} ({result['policy']})"


def _versions(results: Sequence[Result]) -> str:
    versions = [f"flowbed {r.get('flowbed', 'unknown')}, engine {r['engine']}" for r in results]
    versions += [f"{label_of(r)} {r['policy_version']}" for r in results if r.get("policy_version")]
    versions += [f"P4 program {r['p4_sha256'][:12]}" for r in results if r.get("p4_sha256")]
    return "; ".join(dict.fromkeys(versions))


def setup_rows(results: Sequence[Result]) -> list[tuple[str, str]]:
    """Return a title and a text for each part of the set-up. A varied part lists every value."""

    def every(describe: Callable[[Result], str]) -> str:
        return "; ".join(dict.fromkeys(map(describe, results)))

    sizes = ", ".join(f"{size:,}" for size in sorted(set(map(default_size, results))))
    fixed = {
        f"; {name} has {size:,}": None
        for result in results
        for name, size in result["scenario"]["table"].get("sizes", {}).items()
    }
    varied = dict.fromkeys(option for r in results for option in r.get("varied") or ())
    rows = [
        ("Traffic", every(_traffic)),
        ("Runs", _repeats(results)),
        ("Warm-up", every(_warm_up)),
        ("Policies", every(_policy)),
        ("Tables", f"{sizes} entries{''.join(fixed)}"),
        ("Network", every(_network)),
        ("Device", every(_device)),
        ("Delays", every(_delays)),
        ("Replay", every(_replay)),
        ("Varied", ", ".join(varied)),
        ("Versions", _versions(results)),
    ]
    return [(title, text) for title, text in rows if text]
