"""One kind of run, killed again and again, and what must hold after each kill."""

import itertools
import re
import signal
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from random import Random

from benchmarks.digests import digest
from benchmarks.kills.cases import Case
from benchmarks.kills.processes import Ending, Kill, run_command, worker
from pipeline.resume.publishing import is_half_copied
from pipeline.storage import TEMPORARY, Place
from pipeline.storage.place import for_each

_SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
_SCHEDULES = (["--workers", "1"], ["--workers", "2"], ["--workers", "2", "--tile", "128"])
_KILLS_PER_OUTPUT = 4
_WORKER_STEPS = 12
_FINISHED = re.compile(r".*\.staging\.\w+/(image-\d+/c[/\d]+|parts-[^/]+/\w+\.done/[-_\d]+)")
"""A denoised shard, or the mark of a level's. A TIFF's parts are used up as it is written."""


class Trial:
    def __init__(self, case: Case, folder: Path, outputs: Place, scheduler: str | None) -> None:
        """Makes the results that a run may find in its place, and those that it must end with."""
        self._case, self._folder, self._outputs, self._scheduler = case, folder, outputs, scheduler
        for draw, name in enumerate(["old", "unbroken"]):
            case.write_input(folder / "inputs", draw)
            ending = self._run(outputs / name, _SCHEDULES[0], None)
            _require(ending.status == 0, f"the unbroken run failed: {ending.said}")
        self._steps = ending.steps
        self._old, self._new = _results(outputs / "old"), _results(outputs / "unbroken")
        _require(bool(self._new) and not {*self._old.values()} & {*self._new.values()}, "no results differ")

    def kill(self, kills: int, rng: Random) -> Counter[str]:
        """Raises AssertionError at the first fault. Returns counts of what happened."""
        counts = Counter[str]()
        for number in itertools.count():
            if counts["kills"] >= kills:
                break
            outputs = self._outputs / str(number)
            counts += self._see_through(outputs, number % 2 == 0, kills - counts["kills"], rng)
            outputs.remove()
        return counts

    def _see_through(self, outputs: Place, has_old: bool, kills: int, rng: Random) -> Counter[str]:
        old, counts, steps = self._old if has_old else {}, Counter[str](), self._steps
        if has_old:
            former = self._outputs / "old"
            for_each(lambda file: (outputs / file[0]).write((former / file[0]).read()), former.walk())
        # A batch must keep the result of an input that is gone. `denoise` is told to replace it.
        kept = old if self._case.is_batch else {}
        flags = ["--overwrite"] * (has_old and not kept) + ["--scheduler", self._scheduler or ""] * bool(
            self._scheduler
        )
        while True:
            before, left = _finished(outputs), min(kills, _KILLS_PER_OUTPUT) - counts["kills"]
            kill = _draw(rng, steps, rng.choice(_SIGNALS)) if left > 0 else None
            lost = _draw(rng, _WORKER_STEPS, signal.SIGKILL) if left > 1 else None
            with worker(self._scheduler, lost) if self._scheduler else nullcontext(bool) as has_died:
                ending = self._run(outputs, flags + rng.choice(_SCHEDULES), kill)
                counts.update(["kills", "of a worker"] * has_died())
            allowed = (0, 130, -kill.signal) if kill else (0,)
            _require(ending.status in allowed and "Traceback" not in ending.said, f"{kill} led to {ending}")
            results = _results(outputs)
            self._check(outputs, results, old, kept, before)
            if kill and ending.status:
                counts.update(["kills", f"of the command by {kill.signal.name}"])
                steps = max(steps - kill.step, self._steps // 4)
            # A kill may come when all is done, and then there is nothing to resume.
            is_done = self._new.items() <= results.items() and not _work_folders(outputs)
            if is_done or not ending.status:
                _require(is_done, f"it ended with {outputs.names()}, or with other pixels")
                wanted = sorted([*self._new.values(), *kept.values()])
                _require(sorted(results.values()) == wanted, f"it ended with {outputs.names()}")
                return counts + Counter(["runs that ended bit-identical"])

    def _check(
        self,
        outputs: Place,
        results: dict[str, str],
        old: dict[str, str],
        kept: dict[str, str],
        before: dict[str, str],
    ) -> None:
        _require({*results.values()} <= {*old.values(), *self._new.values()}, "a broken output has a name")
        _require({*kept.values()} <= {*results.values()}, "an earlier result was lost")
        after = _finished(outputs)
        # A task that is run again writes all its shards again, and so does a region across planes.
        may_rewrite = self._scheduler or self._case.subject == "stack"
        for name, wanted in self._new.items():
            folder = outputs / f"{name}{TEMPORARY}"
            if results.get(name) == wanted:
                continue
            if name in old and name not in results:
                whole = folder / "assembled"
                _require(
                    whole.exists() and digest(whole) == wanted, "the old output went before the new was whole"
                )
            for key in (key for key in before if key.startswith(f"{folder.name}/")):
                is_kept = key in after if may_rewrite else after.get(key) == before[key]
                _require(is_kept, f"{key} was finished, and was lost or redone")

    def _run(self, outputs: Place, flags: list[str], kill: Kill | None) -> Ending:
        arguments = self._case.command(self._folder / "inputs", outputs) + flags
        return run_command(arguments, kill, self._folder / "log", self._case.small_units)


def _draw(rng: Random, steps: int, stop: signal.Signals) -> Kill:
    return Kill(stop, rng.randint(1, steps), rng.choice([0, rng.uniform(0, 0.03)]))


def _results(outputs: Place) -> dict[str, str]:
    """All that a reader would open."""
    places = (outputs / name for name in outputs.names() if not name.endswith(TEMPORARY))
    return {place.name: digest(place) for place in places if not is_half_copied(place)}


def _work_folders(outputs: Place) -> list[str]:
    return [name for name in outputs.names() if name.endswith(TEMPORARY)]


def _finished(outputs: Place) -> dict[str, str]:
    """Each with when it was written."""
    files = (
        (f"{name}/{key}", each) for name in _work_folders(outputs) for key, each in (outputs / name).walk()
    )
    return {
        key: each.revision if outputs.is_local else str(each.changed)
        for key, each in files
        if _FINISHED.fullmatch(key)
    }


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)
