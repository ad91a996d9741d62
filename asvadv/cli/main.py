"""The ``asvadv`` command."""

import argparse
import os
from collections.abc import Sequence

from asvadv import __version__
from asvadv.cli import audit, data, harden, recipe, report, score, verify
from asvadv.cli.failure import exit_status


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="asvadv", description="Adversarial attacks and defences for voice biometrics."
    )
    parser.add_argument("--version", action="version", version=f"asvadv {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    recipe.add_arguments(commands.add_parser("recipe", help="copy a recipe, to edit and run"))
    audit.add_arguments(commands.add_parser("audit", help="the robust accuracy of a model"))
    harden.add_arguments(commands.add_parser("harden", help="fine-tune a model against attacks"))
    data.add_arguments(commands.add_parser("data", help="work with Kaldi data dirs"))
    score.add_arguments(commands.add_parser("score", help="EER and the challenges' other metrics"))
    report.add_arguments(commands.add_parser("report", help="draw a report again, or compare runs"))
    verify.add_arguments(commands.add_parser("verify", help="judge a recording by a saved cascade"))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    os.environ.setdefault("SB_DISABLE_QUIRKS", "allow_tf32")  # as egs_common/path.sh does
    return exit_status(lambda: arguments.run(arguments))
