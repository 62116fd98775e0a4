"""Times loading ACL rules in batches and one by one, and draws the batch-update paper's plots."""

from functools import partial

from benchmarks.targets import OUT, best_times_s, data, judge, run
from controlplane.acl import Acl
from controlplane.acl.rules import AclUpdate
from controlplane.messages import Op
from controlplane.settings import Settings
from flowbed.inputs.classbench import read_rules
from flowbed.studies.reproduce.batch_update import rerun


def _load(updates: list[AclUpdate], mode: str) -> None:
    acl = Acl(Settings.model_validate({"batch": {"mode": mode}}))
    acl.submit(updates)
    while acl.batcher.store:
        acl.rebuild(0.0)


def main() -> None:
    rules = read_rules(data("classbench/acl1_10K"))[0][:1000]
    updates = [AclUpdate(Op.ADD, i, match, i % 2 == 1) for i, (match, _) in enumerate(rules, 1)]
    batched_s, singly_s = best_times_s(
        partial(_load, updates, "auto"), partial(_load, updates, "one-by-one"), rounds=2
    )
    judge(
        f"loading 1,000 ACL rules: one by one / batched ({batched_s * 1000:.0f} ms)",
        singly_s / batched_s,
        at_least=150,
    )
    for plot in rerun().plots:
        plot._replace(name=f"updates-{plot.name}").save(OUT)
    print(f"Plots are in {OUT}")


if __name__ == "__main__":
    run(main)
