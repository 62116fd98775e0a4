"""Reruns the three experiments of the SAT-FLOW paper (Li et al.)."""

from collections.abc import Iterable

from flowbed.results.report.figures import occupancy, timeouts
from flowbed.results.result import Result
from flowbed.studies.reproduce.findings import Claim, PaperFindings, experiment
from flowbed.studies.sweep import sweep

LIMITS = (300, 400, 500)
NO_LIMIT = 100_000
# The strategies that the paper compares.
S1 = "fixed:timeout=100,evict=none"
S2 = "exponential"
S3 = "dct"
S4 = "exponential:handover=prune"
S5 = "satflow"


def top_share(result: Result) -> float:
    """Return the fraction of all misses that belong to the highest traffic class."""
    misses = [counts["misses"] for counts in result["classes"].values()]
    return float(misses[0] / sum(misses))


def _percents(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.1%}" for value in values)


def rerun(workers: int | None = None) -> PaperFindings:
    moving, static = (
        experiment(f"satellite-{n}", {"timing": "ideal"}) for n in ("handover", "static")
    )
    jobs = [(True, policy, NO_LIMIT) for policy in (S3, S5)]
    jobs += [(True, policy, n) for policy in (S1, S2, S4, S5) for n in LIMITS]
    jobs += [(False, policy, n) for policy in (S2, S3) for n in LIMITS]
    runs = [(moving if handovers else static).varied(policy, n) for handovers, policy, n in jobs]
    results = dict(zip(jobs, sweep(runs, workers=workers), strict=True))

    def unlimited(policy: str, mean: int, peak: int) -> Claim:
        """Check a policy's occupancy in an unlimited table against the published values."""
        ours = results[True, policy, NO_LIMIT]
        close = (
            abs(ours["mean_occupancy"] / mean - 1) <= 0.1
            and abs(ours["peak_occupancy"] / peak - 1) <= 0.1
        )
        text = f"{ours['mean_occupancy']:,.0f} and {ours['peak_occupancy']:,}"
        return Claim(
            f"In an unlimited table, {policy}'s mean and peak entries match within 10%",
            f"{mean} and {peak:,}",
            text,
            close,
        )

    def smaller(handovers: bool, policy: str, paper: str) -> Claim:
        """Check that a policy's mean occupancy is below `exponential`'s at every table size."""
        means = [[results[handovers, p, n]["mean_occupancy"] for p in (policy, S2)] for n in LIMITS]
        savings = [1 - ours / theirs for ours, theirs in means]
        where = "with" if handovers else "without"
        return Claim(
            f"{policy} uses fewer entries than {S2}, {where} handovers",
            paper,
            _percents(savings),
            min(savings) > 0,
        )

    drops, fixed_drops = (
        [results[True, policy, n]["drop_flow_rate"] for n in LIMITS] for policy in (S5, S1)
    )
    shares = [top_share(results[True, S5, n]) for n in LIMITS]
    claims = [
        unlimited(S3, 565, 1100),
        unlimited(S5, 352, 600),
        smaller(False, S3, "9.1%, 9.2%, 9.4%"),
        smaller(True, S4, "6.9%, 8.5%, 11.2%"),
        smaller(True, S5, "15.3%, 19.1%, 24.3%"),
        Claim(
            "satflow drops almost no flows (at most 0.5%)",
            "0%, 0%, 0%",
            _percents(drops),
            max(drops) <= 0.005,
        ),
        Claim(
            "A fixed 100 s timeout drops many flows (over 5%)",
            "10.4%, 9.1%, 8.2%",
            _percents(fixed_drops),
            min(fixed_drops) > 0.05,
        ),
        Claim(
            "The top class has a sixth of the flows, but less than a sixth of the misses",
            "11.8%, 11.0%, 11.5%",
            _percents(shares),
            max(shares) < 1 / 6,
        ),
    ]
    limited = {policy: results[True, policy, 400] for policy in (S1, S2, S4, S5)}
    plots = [
        occupancy({policy: results[True, policy, NO_LIMIT] for policy in (S3, S5)}, {})._replace(
            name="no-limit",
            caption="Occupancy of the satellite MEO2's table, when its size is unlimited.",
        ),
        occupancy(limited, {}),
        timeouts(limited, {}),
    ]
    method = (
        "These runs use one seed and ideal timing. Where a claim has three numbers, they are for "
        "tables of 300, 400 and 500 entries."
    )
    return PaperFindings("sat-flow", "SAT-FLOW (Li et al.)", method, claims, plots)
