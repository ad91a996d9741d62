"""The processes of one audit. They meet in its folder, and each takes whatever work is free.

A process claims a part by locking a file, so the part of one that is killed falls to the others.
"""

import os
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from asvadv.audit.progress import OutOfTime, Progress
from asvadv.errors import AsvadvError
from asvadv.experiment.parts import Parts
from asvadv.files import lock, locked

WORK_FOLDER = ".work"
# What holds only for the processes that are at work together.
_THIS_RUN = f"{WORK_FOLDER}/run"
_POLL_SECONDS = 0.1


def local_rank() -> int | None:
    """This process's number on its machine, if ``--nj``, torchrun or Slurm started several."""
    given = os.environ.get
    if rank := given("ASVADV_RANK"):
        return int(rank)
    if int(given("WORLD_SIZE") or 1) > 1:
        return int(given("LOCAL_RANK") or 0)
    if given("SLURM_ARRAY_TASK_ID") or int(given("SLURM_NTASKS") or 1) > 1:
        return int(given("SLURM_LOCALID") or 0)
    return None


class Crew:
    """Within it, the folder is this audit's. A process that is not ``shared`` has it alone."""

    def __init__(self, folder: Path, progress: Progress, shared: bool) -> None:
        self.folder, self._progress, self._shared = folder, progress, shared
        self._in_use = AsvadvError(f"another audit is using {folder}")

    @contextmanager
    def joined(self) -> Iterator[None]:
        (self.folder / WORK_FOLDER).mkdir(parents=True, exist_ok=True)
        with open(self.folder / ".lock", "a+") as file:
            with self.alone():
                if is_first := lock(file.fileno()) if self._shared else locked(file.fileno()):
                    shutil.rmtree(self.folder / _THIS_RUN, ignore_errors=True)
                    (self.folder / _THIS_RUN).mkdir(exist_ok=True)
                if not (lock(file.fileno(), shared=True) if self._shared else is_first):
                    raise self._in_use
            yield

    @contextmanager
    def alone(self, name: str = "door") -> Iterator[None]:
        """Wait until no other process is within a block of this name."""
        with open(self.folder / WORK_FOLDER / f"{name}.lock", "a") as file:
            lock(file.fileno(), waiting=True)
            yield

    def is_first_to(self, deed: str) -> bool:
        """True once in each run. Call it while ``alone``."""
        is_first = not (mark := self.folder / _THIS_RUN / deed).exists()
        mark.touch()
        return is_first

    def refuse(self) -> AsvadvError:
        return AsvadvError(f"{self._in_use}, with another model, other data or other options")

    def share(
        self, name: str, count: int, is_done: Callable[[int], bool], work: Callable[[int], None]
    ) -> None:
        """Return when every part is done, by whichever process; or when the time is up."""
        left = list(range(count))
        with suppress(OutOfTime):
            while left:
                left = [n for n in left if not self._see_to(f"{name}.{n}", n, is_done, work)]
                if left:
                    time.sleep(_POLL_SECONDS)
                    self._progress.tick()

    def gather(
        self, place: str, key: str, tasks: Sequence[Sequence[Any]], work: Callable[[Any], Any]
    ) -> dict[int, Any]:
        """``work``'s result for each task that there was time for, as JSON gives it back.

        The results stay under ``place``, and a later run with the same ``key`` takes them.
        """
        parts, seen = Parts(self.folder / place, key), set[int]()

        def is_done(number: int) -> bool:
            if number not in seen and parts.has(number):
                seen.add(number)
                self._progress.count(len(tasks[number]))
            return number in seen

        def do(number: int) -> None:
            parts.write(number, work(tasks[number]))
            is_done(number)

        self.share(place.replace("/", "."), len(tasks), is_done, do)
        return {number: parts.read(number) for number in range(len(tasks)) if is_done(number)}

    def agreed(self, name: str, decide: Callable[[], Any], key: str | None = None) -> Any:
        """What the first process to get here decides. With a ``key``, later runs take it too."""
        parts = Parts(self.folder / (WORK_FOLDER if key else _THIS_RUN) / name, key or "")
        with self.alone(name):
            if not parts.has(0):
                parts.write(0, decide())
            return parts.read(0)

    def _see_to(
        self, claim: str, number: int, is_done: Callable[[int], bool], work: Callable[[int], None]
    ) -> bool:
        """False if another process is at it."""
        if is_done(number):
            return True
        path = self.folder / _THIS_RUN / f"{claim}.lock"
        with open(path, "a") if self._shared else nullcontext() as file:
            if file and not lock(file.fileno()):
                return False
            if not is_done(number):
                self._progress.tick()
                work(number)
        return True
