"""What ``egs_common/step.py`` runs: one job of a recipe's stage."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from asvadv.cli.failure import exit_status
from asvadv.errors import AsvadvError
from asvadv.experiment.jobs import Experiment, Options
from asvadv.experiment.settings import Settings
from asvadv.files import write_text

_CHECK = "check-settings"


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
    parser.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--each-system", action="store_true", help="run once for each system")
    parser.add_argument(
        "--origins", action="store_true", help="for a system with start_from, take that system"
    )
    parser.add_argument("--job", type=int, default=1, help="take this job's share of the systems")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--always", action="store_true", help="run even if finished")
    arguments = parser.parse_args(argv)
    return exit_status(lambda: _run(arguments))


def _run(arguments: argparse.Namespace) -> None:
    settings = Settings(arguments.hparams_dir, arguments.preset, arguments.hparams)
    systems = tuple(dict.fromkeys(arguments.systems.replace(",", " ").split()))
    if arguments.step == _CHECK:
        _check(settings, systems, arguments.exp_dir)
        return
    # The job runner passes the terminal on, so that progress bars stay out of the log.
    terminal = os.environ.get("ASVADV_PROGRESS_FD")
    options = Options(
        exp_dir=arguments.exp_dir.resolve(),
        systems=systems,
        data_root=Path(arguments.data_root).resolve() if arguments.data_root else None,
        download_dir=arguments.download_dir.resolve(),
        device=arguments.device,
        workers=arguments.workers,
        progress=bool(terminal),
    )
    names = [arguments.step]
    if arguments.each_system:
        if arguments.origins:
            origins = (settings.resolved(s).get("start_from") or s for s in systems)
            systems = tuple(dict.fromkeys(origins))
        share = systems[arguments.job - 1 :: arguments.jobs]
        names = [f"{arguments.step}/{system}" for system in share]
    with contextlib.ExitStack() as stack:
        if terminal:
            bars = stack.enter_context(open(int(terminal), "w", closefd=False))
            stack.enter_context(contextlib.redirect_stderr(bars))
        experiment = Experiment(settings, options)
        for name in names:
            experiment.run(name, always=arguments.always)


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
