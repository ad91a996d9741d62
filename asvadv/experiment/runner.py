"""Running a step: finished work is skipped, and work from other settings is never reused."""

import contextlib
import shutil
import tempfile
import time
from itertools import count
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError, some_of
from asvadv.experiment.job import Job, Options, Share, ShareDone
from asvadv.experiment.parts import PARTS_FOLDER
from asvadv.experiment.record import RECORD_FILE, SETTINGS_FILE, Record, digest_folder
from asvadv.experiment.settings import Settings
from asvadv.files import remove_leftovers, write_text

_ADDED_SETTINGS = ("adversary", "training_loss", "channel", "threat")


class Experiment:
    """An experiment directory. A job's name and folder are ``step[/system[/detector]]``."""

    def __init__(self, settings: Settings, options: Options) -> None:
        self.settings = settings
        self.options = options
        self._digests: dict[str, str] = {}

    def run(self, name: str, *, always: bool = False) -> None:
        """Call the step's function with a ``Job``, unless its result is there and current."""
        if not always and self._is_done(name):
            self.say_done(name)
            return
        step = self._step(name)
        record = self.open(name, always=always, is_built=True)
        if record.finished:
            self.say_done(name)
            return
        job = Job(self, name, record)
        started = time.monotonic()
        step(job)
        record.finished = True
        record.write(job.folder)
        shutil.rmtree(job.folder / PARTS_FOLDER, ignore_errors=True)
        self._digests.pop(name, None)
        print(f"{name}: done in {time.monotonic() - started:.0f} s")

    def open(self, name: str, *, always: bool = False, is_built: bool = False) -> Record:
        """Ready a job's folder for these settings. The record says whether it is finished."""
        folder, section = self.options.exp_dir / name, self.settings.section(*name.split("/"))
        record = None if always else Record.read(folder)
        if not always:
            change = self._own_change(name, record) if record else None
            if change and not is_built:
                self._step(name)  # first, so that a bad setting moves nothing
            record = self._make_way(name, record, change)
        record = record or Record(section.flat())
        if not record.finished:
            record.settings = section.flat()  # a resumed job may have another test_batch_size
            remove_leftovers(folder)
            record.write(folder)
            write_text(folder / SETTINGS_FILE, section.text())
        return record

    def say_done(self, name: str) -> None:
        """Say that a job is skipped, and if it was made with another ``test_batch_size``."""
        record = Record.read(self.options.exp_dir / name)
        now = self.settings.section(*name.split("/")).flat()
        others = [
            f", with {key.partition('.')[2]} {was}"
            for key, was in (record.settings if record else {}).items()
            if was != now.get(key)
        ]
        print(f"{name}: already done{''.join(others)}")

    def do_share(self, name: str, share: Share) -> None:
        """Do some parts of an opened job. ``run`` then finds them done."""
        if job := self._joined(name, share):
            with contextlib.suppress(ShareDone):
                self._step(name)(job)

    def follow(self, name: str) -> None:
        """Train beside the process that runs an opened job. What this one writes is dropped."""
        if job := self._joined(name):
            with tempfile.TemporaryDirectory() as scratch:
                job.folder = Path(scratch)
                write_text(
                    job.folder / SETTINGS_FILE, self.settings.section(*name.split("/")).text()
                )
                self._step(name)(job)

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

    def _step(self, name: str) -> Any:
        return self.settings.section(*name.split("/")).build()

    def _joined(self, name: str, share: Share | None = None) -> Job | None:
        """A job that another process has opened and leads, unless it is finished."""
        record = Record.read(self.options.exp_dir / name)
        if record is None or record.finished:
            return None
        return Job(self, name, Record(record.settings), leads=False, share=share)

    def _is_done(self, name: str) -> bool:
        record = Record.read(self.options.exp_dir / name)
        return record is not None and record.finished and not self._own_change(name, record)

    def _make_way(self, name: str, record: Record | None, change: str | None) -> Record | None:
        """Leave in the job's folder work that suits the settings, or nothing. None is deleted."""
        folder = self.options.exp_dir / name
        if record is None and any(not entry.name.startswith(".") for entry in folder.glob("*")):
            raise AsvadvError(f"{folder}: holds files that no job made; use another --exp-dir")
        if record and not change and (record.finished or _holds_work(folder)):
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
            if now.get(key, _unset(key)) != record.settings.get(key, _unset(key))
            and key not in self.settings.test_batch_sizes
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


def _unset(key: str) -> str | None:
    """A setting that the first release lacked is null in the jobs that it finished."""
    return "None" if key.partition(".")[2] in _ADDED_SETTINGS else None


def _holds_work(folder: Path) -> bool:
    return any(entry.name not in (RECORD_FILE, SETTINGS_FILE) for entry in folder.iterdir())
