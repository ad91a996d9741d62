"""``asvadv data``."""

import argparse
import json
from pathlib import Path

from asvadv.cli.cores import usable_cores
from asvadv.errors import AsvadvError, some_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    about = "check that a data dir's tables agree and that its audio can be used"
    validate = actions.add_parser("validate", help=about, description=about)
    validate.add_argument("folder", type=Path, metavar="DIR")
    validate.add_argument("--no-audio", action="store_true", help="check the tables only")
    validate.add_argument(
        "--allow-pipes", action="store_true", help="run the shell commands in wav.scp and feats.scp"
    )
    validate.add_argument("--json", action="store_true", help="print the summary as JSON")
    validate.set_defaults(run=_validate)


def _validate(arguments: argparse.Namespace) -> None:
    from asvadv.data import DataDir
    from asvadv.data.pipes import is_pipe
    from asvadv.data.validate import check_audio, check_features

    data = DataDir.read(arguments.folder, allow_pipes=arguments.allow_pipes)
    wanted = [] if arguments.no_audio else list(data)
    readable = [u for u in wanted if arguments.allow_pipes or not is_pipe(u.audio)]
    check = check_audio(data, readable, workers=usable_cores())
    if check.problems:
        raise AsvadvError(
            f"{arguments.folder / 'wav.scp'}: {len(check.problems)} utterance(s) cannot be used: "
            + some_of(check.problems)
        )
    warnings = []
    if unread := len(wanted) - len(readable):
        warnings.append(
            f"{unread} utterance(s) come from shell commands, which were not run; "
            "if you trust them, pass --allow-pipes"
        )
    if wanted and (arguments.folder / "feats.scp").exists():
        warnings += check_features(arguments.folder / "feats.scp", arguments.allow_pipes)
    durations = [check.durations.get(u.id, u.duration) for u in data]
    seconds = round(sum(filter(None, durations)), 2) if all(durations) else None
    summary = {
        "utterances": len(data),
        "speakers": len(data.speakers),
        "seconds": seconds,
        "labels": sorted({u.label for u in data if u.label}),
        "trials": len(data.trials),
        "target_trials": sum(trial.is_target for trial in data.trials),
        "decoded": len(readable),
        "warnings": warnings,
    }
    if arguments.json:
        print(json.dumps(summary))
        return
    facts = [f"{len(data)} utterances", f"{len(data.speakers)} speakers"]
    facts += [f"{seconds / 60:.1f} minutes"] if seconds else []
    facts += [f"{len(data.trials)} trials"] if data.trials else []
    print(f"{arguments.folder}: valid: {', '.join(facts)}; {len(readable)} decoded")
    for warning in warnings:
        print(f"Warning: {warning}")
