"""Running a step: finished work is skipped, and work from other settings is never reused."""

import shutil
import time
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError, some_of
from asvadv.experiment.record import RECORD_FILE, SETTINGS_FILE, Record, digest_folder
from asvadv.experiment.settings import Section, Settings
from asvadv.files import write_text


@dataclass(frozen=True)
class Options:
    """What ``run.sh`` says about the whole run."""

    exp_dir: Path
    systems: tuple[str, ...] = ()
    data_root: Path | None = None
    download_dir: Path = Path("downloads")
    device: str = "auto"
    workers: int = 1
    progress: bool = False


class Experiment:
    """An experiment directory. A job's name and folder are ``step[/system[/detector]]``."""

    def __init__(self, settings: Settings, options: Options) -> None:
        self.settings = settings
        self.options = options
        self._digests: dict[str, str] = {}

    def run(self, name: str, *, always: bool = False) -> None:
        """Call the step's function with a ``Job``, unless its result is there and current."""
        folder = self.options.exp_dir / name
        section = self.settings.section(*name.split("/"))
        record = None if always else Record.read(folder)
        change = self._own_change(name, record) if record else None
        if record and record.finished and not change:
            print(f"{name}: already done")
            return
        step = section.build()  # first, so that a bad setting moves nothing
        if not always:
            record = self._make_way(name, record, change)
        if record and record.finished:
            print(f"{name}: already done")
            return
        job = Job(self, name, folder, record or Record(section.flat()))
        job.record.write(folder)
        write_text(folder / SETTINGS_FILE, section.text())
        started = time.monotonic()
        step(job)
        job.record.finished = True
        job.record.write(folder)
        self._digests.pop(name, None)
        print(f"{name}: done in {time.monotonic() - started:.0f} s")

    def why_unusable(self, name: str) -> str | None:
        """Why other jobs cannot build on this one, or None if they can."""
        record = Record.read(self.options.exp_dir / name)
        if record is None:
            return f"{name} has not been run"
        if not record.finished:
            return f"{name} did not finish"
        change = self._upstream_change(name, record)
        return f"{name} is out of date ({change})" if change else None

    def digest(self, name: str) -> str:
        if name not in self._digests:
            self._digests[name] = digest_folder(self.options.exp_dir / name, contents=True)
        return self._digests[name]

    def option(self, name: str) -> Any:
        """An option as it is recorded."""
        value = getattr(self.options, name)
        return list(value) if isinstance(value, tuple) else value and str(value)

    def _make_way(self, name: str, record: Record | None, change: str | None) -> Record | None:
        """Leave in the job's folder work that suits the settings, or nothing. None is deleted."""
        folder = self.options.exp_dir / name
        if record is None and any(not entry.name.startswith(".") for entry in folder.glob("*")):
            raise AsvadvError(f"{folder}: holds files that no job made; use another --exp-dir")
        if record and not change and _holds_work(folder):
            return record
        shelf = self.options.exp_dir / "superseded" / name
        earlier = sorted(shelf.glob("*"))
        self._digests.pop(name, None)
        if record and _holds_work(folder):
            place = next(shelf / str(n) for n in count(1) if not (shelf / str(n)).exists())
            shelf.mkdir(parents=True, exist_ok=True)
            folder.rename(place)
            print(f"{name}: {change}; the former result is now in {place}")
        for candidate in earlier:
            record = Record.read(candidate)
            if record and self._own_change(name, record) is None:
                shutil.rmtree(folder, ignore_errors=True)  # bookkeeping at most
                folder.parent.mkdir(parents=True, exist_ok=True)
                candidate.rename(folder)
                print(f"{name}: took back {candidate}, which has these settings")
                return record
        return None

    def _own_change(self, name: str, record: Record) -> str | None:
        """What would make the job come out differently if it ran now."""
        for option, was in record.options.items():
            if was != self.option(option):
                return f"--{option.replace('_', '-')} has changed"
        for path, was in record.watched.items():
            if was != digest_folder(Path(path), contents=False):
                return f"the files under {path} have changed"
        for needed, was in record.inputs.items():
            if was is None and not self.why_unusable(needed):
                return f"{needed} is there now"
        return self._upstream_change(name, record)

    def _upstream_change(self, name: str, record: Record) -> str | None:
        """What makes the result wrong for these settings. The corpus need not be at hand."""
        try:
            now = self.settings.section(*name.split("/")).flat()
        except AsvadvError as error:  # as when only an earlier call's --hparams defined it
            return str(error)
        changes = [
            f"{key.partition('.')[2] or key} was {record.settings.get(key, 'unset')} "
            f"and is now {now.get(key, 'unset')}"
            for key in now | record.settings
            if now.get(key) != record.settings.get(key)
        ]
        if changes:
            return some_of(changes, 2)
        root = self.option("data_root")
        if root and record.options.get("data_root", root) != root:
            return "--data-root has changed"
        for needed, was in record.inputs.items():
            if was is not None:
                if reason := self.why_unusable(needed):
                    return reason
                if self.digest(needed) != was:
                    return f"{needed} has changed"
        return None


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


def _holds_work(folder: Path) -> bool:
    return any(entry.name not in (RECORD_FILE, SETTINGS_FILE) for entry in folder.iterdir())


class Job:
    """What a step's function gets. Whatever it asks for here is recorded as a dependency."""

    def __init__(self, experiment: Experiment, name: str, folder: Path, record: Record) -> None:
        self._experiment = experiment
        self.name = name
        self.folder = folder
        self.record = record
        _, self.system, self.detector, *_ = *name.split("/"), "", ""
        self.options = experiment.options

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

    def say(self, message: str) -> None:
        print(f"{self.name}: {message}")

    def _note(self, table: dict[str, Any], key: str, value: Any) -> None:
        table[key] = value
        self.record.write(self.folder)
