"""The audits behind "Other attackers" in docs/results.md, on lists that this script draws.

    python tools/benchmarks/threats.py --model campplus=FILE --cm aasist=FILE --out DIR \\
        --test DATA --dev DATA --spoofs LA/ASVspoof2019_LA_dev --protocol FILE [NAME ...]

``--test`` and ``--dev`` hold other speakers of clean speech. ``--spoofs`` is halved: the filters
are fitted, and the thresholds set, on one half, and the other is audited.
"""

import argparse
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from asvadv import load_model
from asvadv.audit import audit
from asvadv.corpora.corpus import open_corpus
from asvadv.corpora.reading import Reading
from asvadv.corpora.sampling import shuffled
from asvadv.corpora.trials import by_speaker
from asvadv.data import DataDir, Trial, Utterance, read_audio
from asvadv.data.labels import SPOOF
from asvadv.report.results import Results
from asvadv.report.text import as_text

SNR_DB, SECONDS = 25, 2
Groups = dict[str, list[Utterance]]


def data_of(trials: list[tuple[Utterance, Utterance]]) -> DataDir:
    same = (a.speaker == b.speaker and b.label != SPOOF for a, b in trials)
    listed = [Trial(a.id, b.id, own) for (a, b), own in zip(trials, same, strict=True)]
    return DataDir({each for pair in trials for each in pair}, listed)


def speaker_trials(groups: Groups, each: int) -> DataDir:
    """A speaker's first utterance enrols them, against so many targets and as many impostors."""
    own, trials = [group for group in groups.values() if len(group) > 2 * each], []
    for number, group in enumerate(own):
        others = [own[(number + 1 + n) % len(own)][1 + each + n] for n in range(each)]
        trials += [(group[0], test) for test in (*group[1 : 1 + each], *others)]
    return data_of(trials)


def fitting_trials(test: DataDir, groups: Groups, others: Groups) -> DataDir:
    """The test's enrolments, each against eight other speakers and one unused target."""
    trials = []
    for number, key in enumerate(sorted({trial.enrol for trial in test.trials})):
        impostors = [group[number % len(group)] for group in others.values()][:8]
        trials += [(test[key], each) for each in (groups[test[key].speaker][-1], *impostors)]
    return data_of(trials)


def halves(data: DataDir) -> list[DataDir]:
    """Of each speaker's spoofs, and of their bona fide speech."""
    ordered = sorted(map(data.__getitem__, shuffled((u.id for u in data), 0)), key=kind_of)
    return [DataDir(ordered[start::2]) for start in (0, 1)]


def kind_of(utterance: Utterance) -> tuple[str, str]:
    return utterance.label or "", utterance.speaker


def spoof_trials(data: DataDir, half: DataDir) -> DataDir:
    """Both halves have the same enrolments. A speaker who is never spoofed is an impostor."""
    victims = {each.speaker for each in data if each.label == SPOOF}
    genuine = by_speaker(each for each in data if each.label != SPOOF)
    enrolled = {name: own[0] for name, own in genuine.items() if name in victims}
    trials, enrolments = [], list(enrolled.values())
    for number, test in enumerate(each for each in half if each not in enrolments):
        if test.speaker in enrolled or test.label != SPOOF:
            trials.append((enrolled.get(test.speaker, enrolments[number % len(enrolments)]), test))
    return data_of(trials)


def past_ffmpeg(source: str, folder: Path, threshold: float) -> str:
    """The saved attacks, through the command ffmpeg and so through another build of Opus."""
    sent, model, passed = DataDir.read(next(folder.glob("adversarial/*"))), load_model(source), []
    for trial in (trial for trial in sent.trials if not trial.is_target):
        with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
            coded, heard = Path(scratch, "coded.ogg"), Path(scratch, "heard.wav")
            for step in (
                [sent[trial.test].audio, "-c:a", "libopus", "-b:a", "16k", coded],
                [coded, "-ar", "16000", heard],
            ):
                subprocess.run(["ffmpeg", "-v", "error", "-i", *step], check=True)
            pair = read_audio(heard), sent.load_audio(trial.enrol)
            score = torch.cosine_similarity(*(model(torch.from_numpy(x)[None]) for x in pair))
        passed.append(bool(score > threshold))
    return f"{sum(passed)} of {len(passed)} impostors pass after the command ffmpeg"


def audits(given: argparse.Namespace) -> dict[str, dict[str, Any]]:
    groups, others = (by_speaker(open_corpus(p, "sid").data) for p in (given.test, given.dev))
    groups = {name: [replace(u, label=None) for u in own] for name, own in groups.items()}
    test, spoofs = speaker_trials(groups, 1), Reading(protocol=given.protocol)
    speech = {"task": "asv", "data": test, "dev": speaker_trials(others, 2)}
    speech |= {"max_seconds": SECONDS, "snr_db": SNR_DB}
    labelled = open_corpus(given.spoofs, "cm", spoofs).data
    fitted_on, audited = halves(labelled)
    pair = {"task": "sasv", "cm": given.cm, "data": spoof_trials(labelled, audited)}
    pair |= {"dev": spoof_trials(labelled, fitted_on)}
    pattern = {"threat": "universal=epochs=10", "dev": fitting_trials(test, groups, others)}
    filtering = {"task": "cm", "model": given.cm, "data": audited, "dev": fitted_on}
    return {
        "opus": speech | {"channels": ["opus=16"]},
        "room": speech | {"channels": ["room"]},
        "masked": speech | {"threat": "masked=-20", "snr_db": None},
        "universal": speech | pattern,
        "queries": speech | {"queries": 200},
        "transfer": speech | {"surrogates": given.surrogate},
        "malacopula": pair | {"threat": "malacopula=epochs=20"},
        "sasv": pair | {"snr_db": SNR_DB, "max_samples": 9},
        "malafide": filtering | {"threat": "malafide"},
    }


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    for flag in "model", "cm", "test", "dev", "spoofs", "protocol", "out":
        parser.add_argument(f"--{flag}", required=True)
    parser.add_argument("--surrogate", action="append", default=[])
    parser.add_argument("--max-samples", type=int)
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    for name, options in audits(given).items():
        if name in (given.names or [name]) and options.get("surrogates", True):
            out = Path(given.out, name)
            options = {"model": given.model, "max_samples": given.max_samples} | options
            rows = audit(out=out, quick=True, **options)["rows"]
            print(f"# {name}\n{as_text({out: Results.read(out)})}", flush=True)
            if name == "opus" and shutil.which("ffmpeg"):
                print(past_ffmpeg(given.model, out, rows[0]["threshold"]), flush=True)


if __name__ == "__main__":
    main()
