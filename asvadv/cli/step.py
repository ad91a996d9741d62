"""What ``egs_common/step.py`` runs: one job of a recipe's stage."""

import argparse
import atexit
import contextlib
import os
import sys
import threading
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from asvadv.cli.cores import usable_cores
from asvadv.cli.failure import REFUSED, exit_status
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Options, Share
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings
from asvadv.files import locked, write_text

_CHECK = "check-settings"
_MOST_WORKERS = 8


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="step.py")
    parser.add_argument("step", help=f"a key of the recipe's YAML, or {_CHECK}")
    parser.add_argument("--hparams-dir", type=Path, required=True)
    parser.add_argument("--preset", required=True)
    parser.add_argument("--hparams", default="")
    parser.add_argument("--exp-dir", type=Path, required=True)
    parser.add_argument("--data-root", default="")
    parser.add_argument("--download-dir", type=Path, default=Path("downloads"))
    parser.add_argument("--systems", default="")
    parser.add_argument("--gpus", type=int, default=0)
    parser.add_argument("--each-system", action="store_true", help="run once for each system")
    parser.add_argument(
        "--origins", action="store_true", help="for a system with start_from, take that system"
    )
    parser.add_argument(
        "--only",
        choices=("video", "vocoders"),
        help="select the systems that take video, or the detectors that have no transform",
    )
    parser.add_argument("--job", type=int, default=1, help="take this job's share of the systems")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--always", action="store_true", help="run even if finished")
    parser.add_argument("--lock-fd", type=int, help="an open file, to lock for the whole run")
    manner = parser.add_mutually_exclusive_group()
    manner.add_argument("--open", action="store_true", help="only ready the folders; 3 if all done")
    manner.add_argument("--parts", action="store_true", help="take a share of each system's parts")
    manner.add_argument("--distributed", action="store_true", help="this is one of torchrun's")
    arguments = parser.parse_args(argv)
    if caller := os.environ.get("ASVADV_CALLER_PID"):
        threading.Thread(target=_end_with, args=[int(caller)], daemon=True).start()
    status = 1
    if arguments.distributed:  # registered before torch is imported, it is the last to run
        atexit.register(lambda: _end_before_teardown(status))
    status = exit_status(lambda: _run(arguments))
    return status


def _end_before_teardown(status: int) -> None:
    """Gloo's threads outlive their group, and abort if they free a tensor during Python's teardown.

    See pytorch/pytorch#179291.
    """
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(status)


def _end_with(caller: int) -> None:
    """Left behind, this process would write in a directory that the next run has taken."""
    with contextlib.suppress(OSError):
        while True:
            os.kill(caller, 0)
            time.sleep(0.1)
    os._exit(1)


def _run(arguments: argparse.Namespace) -> int:
    if arguments.lock_fd and not locked(arguments.lock_fd):
        raise AsvadvError(f"another run is using {arguments.exp_dir}")
    settings = Settings(arguments.hparams_dir, arguments.preset, arguments.hparams)
    systems = tuple(dict.fromkeys(arguments.systems.replace(",", " ").split()))
    if arguments.step == _CHECK:
        _check(settings, systems, arguments.exp_dir)
        return 0
    if arguments.only:
        suits = _takes_video if arguments.only == "video" else _needs_vocoder
        if not (systems := tuple(system for system in systems if suits(settings, system))):
            print(f"{arguments.step}: left out, since nothing that is selected needs it")
            return REFUSED if arguments.open else 0
    # The job runner passes the terminal on, so that progress bars stay out of the log.
    terminal = os.environ.get("ASVADV_PROGRESS_FD")
    options = Options(
        exp_dir=arguments.exp_dir.resolve(),
        systems=systems,
        data_root=Path(arguments.data_root).resolve() if arguments.data_root else None,
        download_dir=arguments.download_dir.resolve(),
        gpus=arguments.gpus,
        place=int(os.environ["LOCAL_RANK"]) if arguments.distributed else arguments.job - 1,
        distributed=arguments.distributed,
        workers=min(usable_cores(), _MOST_WORKERS),
        progress=bool(terminal),
    )
    names = [arguments.step]
    if arguments.each_system:
        if arguments.origins:
            origins = (settings.resolved(s).get("start_from") or s for s in systems)
            systems = tuple(dict.fromkeys(origins))
        names = [f"{arguments.step}/{system}" for system in systems]
    with contextlib.ExitStack() as stack:
        if terminal:
            bars = stack.enter_context(open(int(terminal), "w", closefd=False))
            stack.enter_context(contextlib.redirect_stderr(bars))
        return _take_part(Experiment(settings, options), names, arguments)


def _take_part(experiment: Experiment, names: Sequence[str], arguments: argparse.Namespace) -> int:
    own, jobs = arguments.job - 1, arguments.jobs
    if arguments.open:
        records = [experiment.open(name) for name in names]
        if all(record.finished for record in records):
            for name in names:
                experiment.say_done(name)
            return REFUSED
    elif arguments.parts:
        for turn, name in enumerate(names):  # systems with few parts go to different jobs
            experiment.do_share(name, Share((own - turn * jobs // len(names)) % jobs, jobs))
    else:
        follows = arguments.distributed and os.environ["RANK"] != "0"
        for name in names[own::jobs]:
            if follows:
                experiment.follow(name)
            else:
                experiment.run(name, always=arguments.always)
        if arguments.distributed:
            from asvadv.steps.runtime import leave_processes

            leave_processes()
    return 0


def _takes_video(settings: Settings, system: str) -> bool:
    from asvadv.models.clips import frame_rate_of

    make = settings.section("model", system).build()
    return bool(frame_rate_of(make() if isinstance(make, partial | type) else make))


def _needs_vocoder(settings: Settings, detector: str) -> bool:
    return settings.resolved(detector)["transform"] is None


def _check(settings: Settings, systems: Sequence[str], exp_dir: Path) -> None:
    """Refuse bad settings before any stage starts."""
    if not systems:
        raise AsvadvError("--systems names no system")
    for system in systems:
        settings.resolved(system)
        for key in set(settings.overridden) & set(settings.keys_set_by(system)):
            print(
                f"Note: {system} sets its own '{key}'; change it with "
                f"--{settings.group_of(system)}.{system}.{key}",
                file=sys.stderr,
            )
    header = "# A record of the last call's settings; editing it changes nothing.\n"
    write_text(exp_dir / "hparams.yaml", header + settings.text())
