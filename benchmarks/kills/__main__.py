"""Kill real runs at seeded moments, and check that no pixel changes and no result is lost.

python -m benchmarks.kills FOLDER [--kills 300] [--seed 0] [--only TEXT]

The kills are shared between the output formats, stacks, batches, a cluster that also loses workers, and an
object store. Every other run has an earlier result in its way, and each resumes with a schedule drawn anew.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from random import Random

from benchmarks import local_cluster
from benchmarks.kills.cases import CASES, Case, object_store
from benchmarks.kills.processes import worker
from benchmarks.kills.trial import Trial
from pipeline.storage import parse


def kill_runs(folder: Path, cases: Sequence[Case], kills: int, seed: int) -> Iterator[Counter[str]]:
    """So many kills of each case. Yields what happened in each."""
    for number, case in enumerate(cases):
        (own := folder.resolve() / str(number)).mkdir()
        with ExitStack() as stack:
            outputs = stack.enter_context(object_store()) / "outputs" if case.where == "store" else parse(own)
            address = None
            if case.where == "cluster":
                address, _ = stack.enter_context(local_cluster.scheduler(own))
                stack.enter_context(worker(address, None))
            yield Trial(case, own, outputs, address).kill(kills, Random(f"{seed} {case}"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for scratch files")
    parser.add_argument("--kills", type=int, default=300, help="shared equally by all the cases")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--only", default="", help="only the cases whose name has this text, with their shares"
    )
    options = parser.parse_args()
    if not (cases := [case for case in CASES if options.only in str(case)]):
        parser.error(f"the cases are: {'; '.join(map(str, CASES))}")
    totals = Counter[str]()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        runs = kill_runs(Path(folder), cases, -(-options.kills // len(CASES)), options.seed)
        for case, counts in zip(cases, runs, strict=True):
            print(f"{counts['kills']:4} kills, {case}", flush=True)
            totals += counts
    print("In all:", *(f"{count:4} {name}" for name, count in sorted(totals.items())), sep="\n")


if __name__ == "__main__":
    main()
