"""What a step's function gets: its folder, its inputs, and a way to share out its work."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from tqdm import tqdm

from asvadv import __version__
from asvadv.errors import AsvadvError
from asvadv.experiment.parts import Parts, digest_of, outline
from asvadv.experiment.record import RECORD_FILE, SETTINGS_FILE, Record, digest_folder
from asvadv.experiment.settings import Section, Settings

_Task = TypeVar("_Task")


@dataclass(frozen=True)
class Options:
    """What ``run.sh`` says about the whole run. ``place`` counts this machine's jobs from 0."""

    exp_dir: Path
    systems: tuple[str, ...] = ()
    data_root: Path | None = None
    download_dir: Path = Path("downloads")
    gpus: int = 0
    place: int = 0
    distributed: bool = False
    workers: int = 1
    progress: bool = False


class Share(NamedTuple):
    """The parts ``first``, ``first + every``, and so on."""

    first: int
    every: int


class ShareDone(Exception):
    """Ends a step in a process that was to do some of its parts, and no more."""


class _Experiment(Protocol):
    options: Options
    settings: Settings

    def why_unusable(self, name: str) -> str | None: ...

    def digest(self, name: str) -> str: ...

    def option(self, name: str) -> Any: ...


class Job:
    """Whatever a step asks for here is recorded as a dependency, by the process that ``leads``.

    ``shared_folder`` is ``folder``, but for the processes that follow another in training.
    """

    def __init__(
        self,
        experiment: _Experiment,
        name: str,
        record: Record,
        *,
        leads: bool = True,
        share: Share | None = None,
    ) -> None:
        self._experiment = experiment
        self._leads, self._share = leads, share
        self._asked: dict[str, Any] = {}
        self.name = name
        self.options = experiment.options
        self.folder = self.shared_folder = self.options.exp_dir / name
        self.record = record
        _, self.system, self.detector, *_ = *name.split("/"), "", ""

    def input(self, name: str) -> Path:
        """The folder of a job that must be finished and current."""
        if reason := self.why_unusable(name):
            raise AsvadvError(f"{self.name} cannot run: {reason}; start from an earlier --stage")
        self._note(self.record.inputs, name, self._experiment.digest(name))
        return self.options.exp_dir / name

    def optional_input(self, name: str) -> Path | None:
        """The same, or None."""
        if self.why_unusable(name):
            self._note(self.record.inputs, name, None)
            return None
        return self.input(name)

    def foreign_input(self, exp_dir: Path, name: str) -> Path:
        """The folder of a finished job in another experiment, whose inputs are as it found them."""
        if reason := _why_stale(exp_dir, name, {}):
            raise AsvadvError(f"{exp_dir.resolve()}: {reason}; run that recipe first")
        self.watch(exp_dir / name / RECORD_FILE)
        return exp_dir / name

    def why_unusable(self, name: str) -> str | None:
        return self._experiment.why_unusable(name)

    def systems(self) -> tuple[str, ...]:
        """The systems that the run selects."""
        self._note(self.record.options, "systems", self._experiment.option("systems"))
        return self.options.systems

    def data_root(self) -> Path | None:
        self._note(self.record.options, "data_root", self._experiment.option("data_root"))
        return self.options.data_root

    def watch(self, folder: Path) -> None:
        """Run again when files come, go or change size in a folder, or when one file changes."""
        self._note(self.record.watched, str(folder), digest_folder(folder, contents=False))

    def gather(self, tasks: Sequence[_Task], work: Callable[[_Task], Any]) -> list[Any]:
        """``work``'s result for each task, as JSON gives it back; other jobs may have done some.

        Call it once, after asking for the inputs and before writing anything else. A task's
        result must not depend on the tasks that ran before it.
        """
        parts = self._parts(tasks)
        first, every = self._share or (0, 1)
        left = [number for number in range(first, len(tasks), every) if not parts.has(number)]
        for number in tqdm(left, desc=self.name, leave=False, disable=not self.options.progress):
            parts.forget(number)  # its files are about to be overwritten
            if torch := sys.modules.get("torch"):  # a model may be random, even in eval mode
                torch.manual_seed(number)
            parts.write(number, work(tasks[number]))
        if self._share:
            print(f"{self.name}: did {len(left)} of {len(tasks)} part(s)")
            raise ShareDone
        return [parts.read(number) for number in range(len(tasks))]

    def say(self, message: str) -> None:
        if self._leads:
            print(f"{self.name}: {message}")

    def _parts(self, tasks: Sequence[Any]) -> Parts:
        """Those of another ``test_batch_size`` count too, if it cut the work in the same way."""
        settings, sizes = self.record.settings, self._experiment.settings.test_batch_sizes
        key = digest_of([__version__, len(tasks), settings, self._asked])
        if sizes & settings.keys() and (cut := outline(tasks)):
            others = {name: value for name, value in settings.items() if name not in sizes}
            alias = digest_of([__version__, cut, others, self._asked])
            return Parts.known_as(self.folder, alias, key)
        return Parts(self.folder, key)

    def _note(self, table: dict[str, Any], key: str, value: Any) -> None:
        self._asked[key] = value
        if table.get(key, ...) != value:
            table[key] = value
            if self._leads:
                self.record.write(self.folder)


def job_settings(folder: Path) -> Section:
    """The settings of the job that made a folder. Building them runs their code."""
    return Section.read(folder / SETTINGS_FILE)


def _why_stale(exp_dir: Path, name: str, digests: dict[str, str]) -> str | None:
    record = Record.read(exp_dir / name)
    if record is None or not record.finished:
        return f"{name} has not been run to its end"
    for needed, was in record.inputs.items():
        if was is not None and needed not in digests:
            digests[needed] = digest_folder(exp_dir / needed, contents=True)
            if reason := _why_stale(exp_dir, needed, digests):
                return reason
        if was is not None and was != digests[needed]:
            return f"{needed} has changed since {name} was made"
    return None
