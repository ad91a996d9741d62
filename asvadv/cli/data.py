"""``asvadv data``."""

import argparse
import json
from dataclasses import fields
from pathlib import Path

from asvadv.cli.cores import usable_cores
from asvadv.errors import AsvadvError, some_of

DATA_HELP = "a Kaldi data dir, a folder of audio, or a SpeechBrain, NeMo or Lhotse manifest"


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """The fields of ``Reading``, for every command that takes a user's data."""
    add = parser.add_argument_group("how to read the data").add_argument
    add(
        "--protocol",
        type=Path,
        metavar="FILE",
        help="a table of each utterance's label and speaker, such as an ASVspoof protocol",
    )
    add("--trials", type=Path, metavar="FILE", help="a verification trial list")
    add(
        "--enrolments",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="the utterances of each speaker that the trials enrol, as ASVspoof lists them",
    )
    add("--subset", metavar="NAME", help="the rows of the protocol or trials to use, such as eval")
    add(
        "--label-column",
        metavar="NAME|N",
        help="the column of labels in the protocol or trials, by heading or by number from 1",
    )
    add(
        "--bonafide-label",
        metavar="VALUE",
        help="the label of bona fide speech, where labels are numbers such as 0 and 1",
    )
    add(
        "--speaker-level",
        type=int,
        metavar="N",
        help="the folder level that names the speakers: 1 for DIR/<speaker>, 2 for "
        "DIR/<anything>/<speaker> (default: detected)",
    )
    add(
        "--audio-root",
        type=Path,
        metavar="DIR",
        help="the folder that a manifest's relative paths, or its $data_root, start from",
    )
    add(
        "--allow-pipes",
        action="store_true",
        help="run the shell commands in the data, such as wav.scp's pipes; only if you trust it",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Check a corpus before you use it in an audit or a recipe."
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    about = "check that a corpus's tables and lists agree, and that its audio can be used"
    validate = actions.add_parser("validate", help=about, description=about)
    validate.add_argument("folder", type=Path, metavar="DATA", help=DATA_HELP)
    add_reading_options(validate)
    validate.add_argument(
        "--no-audio", action="store_true", help="check the tables only, and decode no audio"
    )
    validate.add_argument("--json", action="store_true", help="print the summary as JSON")
    validate.set_defaults(run=_validate)


def _validate(arguments: argparse.Namespace) -> None:
    from asvadv.corpora.corpus import open_corpus
    from asvadv.corpora.reading import Reading
    from asvadv.data.pipes import is_pipe
    from asvadv.data.validate import check_audio, check_features

    options = {f.name: getattr(arguments, f.name) for f in fields(Reading) if f.name in arguments}
    corpus = open_corpus(arguments.folder, reading=Reading(**options))
    data, table = corpus.data, arguments.folder / "wav.scp"
    wanted = [] if arguments.no_audio else list(data)
    readable = [u for u in wanted if arguments.allow_pipes or not is_pipe(u.audio)]
    check = check_audio(data, readable, workers=usable_cores())
    if check.problems:
        raise AsvadvError(
            f"{table if table.exists() else arguments.folder}: {len(check.problems)} utterance(s) "
            f"cannot be used: {some_of(check.problems)}"
        )
    warnings = corpus.notes() + check.warnings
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
        "speakers": corpus.speakers or None,
        "seconds": seconds,
        "labels": sorted({u.label for u in data if u.label}),
        "trials": len(data.trials),
        "target_trials": sum(trial.is_target for trial in data.trials),
        "decoded": len(readable),
        "warnings": warnings,
        "found": corpus.description,
    }
    if arguments.json:
        print(json.dumps(summary))
        return
    facts = [f"{len(data)} utterances"]
    facts += [f"{corpus.speakers} speakers"] if corpus.speakers else []
    facts += [f"{seconds / 60:.1f} minutes"] if seconds else []
    facts += [f"{len(data.trials)} trials"] if data.trials else []
    print(f"{arguments.folder}: valid: {', '.join(facts)}; {len(readable)} decoded")
    print(f"Found {corpus.description}.")
    for warning in warnings:
        print(f"Warning: {warning}")
