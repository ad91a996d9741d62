"""The one way in for a user's data: a data dir, a manifest or a folder, with its lists."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from asvadv.corpora.audio_files import Parts, list_files, path_parts, shared_folders
from asvadv.corpora.audio_index import AudioIndex
from asvadv.corpora.manifests import manifests_among, read_manifest
from asvadv.corpora.nearby_lists import find_lists
from asvadv.corpora.protocols import apply_protocol
from asvadv.corpora.reading import Reading
from asvadv.corpora.speaker_folders import check_level, find_speakers, utterance_ids
from asvadv.corpora.speaker_levels import SpeakersNotFound
from asvadv.corpora.trial_lists import join_trials, read_enrolments, read_trials
from asvadv.data import DataDir, Trial, Utterance
from asvadv.data.keys import ASV, find_key
from asvadv.data.labels import CM_CLASSES, NONTARGET, SPOOF, label_of
from asvadv.data.sheet import read_sheet
from asvadv.errors import AsvadvError, some_of
from asvadv.files import PathLike

_TABLES = ("wav.scp", "utt2spk", "segments", "utt2label", "trials", "reco2file_and_channel")


@dataclass
class Corpus:
    """What was found. An utterance whose speaker is not known is its own speaker, as in Kaldi.

    ``speakers`` counts the known ones. ``warnings`` bear on the results, and ``passed_over`` are
    sentences on what was there and was not used. ``missing`` are the listed entries that have no
    audio, and ``sources`` is all that was read.
    """

    data: DataDir
    description: str
    speakers: int
    warnings: list[str]
    passed_over: list[str]
    unread_lists: list[Path]
    missing: list[str]
    attacks: dict[str, str]
    aliases: dict[str, str]
    sources: list[Path]
    prefix: str = "--"

    def notes(self) -> list[str]:
        """All that the user should be told."""
        return [*self.warnings, *self.passed_over, *mention(self.unread_lists, self.prefix)]


def open_corpus(
    source: PathLike | DataDir, task: str | None = None, reading: Reading | None = None
) -> Corpus:
    """``task`` says what must be there: ``sid`` needs speakers, ``cm`` labels, and ``asv`` trials
    or else speakers; ``sasv`` is as ``asv``, and keeps the spoofs. Without a task, what cannot be
    found is only noted.
    """
    reading = reading or Reading()
    check_level(reading.speaker_level)
    draft = _Draft(reading, "the data" if isinstance(source, DataDir) else str(source))
    draft.load(source)
    keeps_spoofs, task = task == "sasv", "asv" if task == "sasv" else task
    protocol, trials = draft.lists_for(task)
    if protocol:
        draft.label(protocol, keep_unlisted=bool(trials))
    elif task == "cm" or (keeps_spoofs and not (trials or draft.trials)):
        draft.label_by_folders()
    if task in ("sid", "asv") and not (trials or draft.trials or keeps_spoofs):
        draft.leave_out_spoofs()
    draft.name_speakers(task == "sid" or (task == "asv" and not (trials or draft.trials)), task)
    if trials:
        draft.join(trials, keeps_spoofs)
    return draft.finish()


def is_data_dir(path: Path) -> bool:
    return (path / "wav.scp").exists() or (path / "utt2spk").exists()


def mention(lists: Sequence[Path], prefix: str = "--") -> list[str]:
    """A sentence on lists that were not read, if there are any."""
    sentence = (
        f"Beside the audio, what looks like a protocol or a trial list was not read: "
        f"{some_of(map(str, lists))}. To use one, pass {prefix}protocol or {prefix}trials."
    )
    return [sentence] if lists else []


@dataclass
class _Draft:
    """A corpus on its way. An utterance's speaker is empty until it is known."""

    reading: Reading
    place: str
    kind: str = "a data dir"
    origin: str = ""
    folder: Path | None = None
    utterances: list[Utterance] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    paths: dict[str, Parts] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    attacks: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    lists: list[Path] = field(default_factory=list)
    sources: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)

    def load(self, source: PathLike | DataDir) -> None:
        if isinstance(source, DataDir):
            self.reading = replace(self.reading, allow_pipes=source.allow_pipes)
            self._take(source)
            return
        path = Path(source)
        if not path.exists():
            raise AsvadvError(f"{path}: no such directory or manifest")
        if not path.is_dir():
            self._load_manifest(path)
        elif is_data_dir(path):
            self.sources += [path.absolute() / name for name in _TABLES]
            self._take(DataDir.read(path, allow_pipes=self.reading.allow_pipes))
        else:
            self._load_folder(path)

    def _take(self, data: DataDir) -> None:
        self.utterances, self.trials, self.origin = list(data), data.trials, "utt2spk"

    def _load_manifest(self, path: Path) -> None:
        root = self.reading.audio_root
        manifest = read_manifest(
            path, Path(root) if root else None, self.reading.choices().bonafide_label
        )
        self.kind, self.utterances, self.aliases = (
            manifest.kind,
            manifest.utterances,
            manifest.aliases,
        )
        self.sources += manifest.files
        self.warnings += manifest.warnings
        self.origin = path.name
        paths = {u.id: path_parts(os.path.normpath(u.audio)) for u in self.utterances}
        shared = len(shared_folders(paths.values()))
        self.paths = {key: parts[shared:] for key, parts in paths.items()}

    def _load_folder(self, root: Path) -> None:
        files = list_files(root)
        if not files.recordings:
            if len(manifests := manifests_among(files.texts)) == 1:
                return self._load_manifest(manifests[0])
            choice = f"; name one of its manifests: {some_of(map(str, manifests))}"
            raise AsvadvError(
                f"{root}: holds no audio files, and no wav.scp{choice * bool(manifests)}"
            )
        ids = utterance_ids(files.recordings, self.reading.speaker_level)
        # DataDir refuses two files with one id.
        self.utterances = list(
            DataDir(Utterance(ids[p], "", a) for p, a in files.recordings.items())
        )
        self.kind, self.folder, self.paths = "a folder", root, {ids[p]: p for p in ids}
        self.sources.append(root.absolute())
        if not (self.reading.protocol or self.reading.trials):
            self.lists = find_lists(root, files)
        if files.others:
            names = (os.path.relpath(path, root) for path in files.others)
            self.passed_over.append(
                f"{len(files.others)} file(s) were passed over, as they have no audio extension, "
                f"share their name with another, or are videos beside audio: {some_of(names)}. "
                "A wav.scp or a manifest can list any file."
            )

    def lists_for(self, task: str | None) -> tuple[Path | None, Path | None]:
        """The protocol and the trial list to read."""
        reading, prefix = self.reading, self.reading.prefix
        protocol, trials = (Path(p) if p else None for p in (reading.protocol, reading.trials))
        if trials and task in ("sid", "cm"):
            raise AsvadvError(f"{prefix}trials is for verification; labels go in {prefix}protocol")
        if task == "asv" and protocol and not trials and _has_nontargets(protocol):
            protocol, trials = None, protocol  # ASVspoof calls its trial lists protocols
        own = self.folder and self.folder.absolute() / "trials"
        if task in ("asv", None) and own in self.lists:  # as in a data dir
            trials, self.lists = own, []
        if reading.enrolments and not trials and prefix == "--":
            raise AsvadvError("--enrolments goes with --trials; give that too")
        if reading.subset and not (protocol or trials):
            raise AsvadvError(
                f"{prefix}subset chooses rows of {prefix}protocol or {prefix}trials; give one"
            )
        self.sources += [path.absolute() for path in (protocol, trials) if path]
        return protocol, trials

    def label(self, path: Path, keep_unlisted: bool) -> None:
        found = apply_protocol(
            path, AudioIndex(self.utterances, self.aliases), self.reading.choices()
        )
        self.warnings += found.warnings
        others = {u.id: u for u in self.utterances if keep_unlisted}  # such as enrolments
        self._keep(list((others | {u.id: u for u in found.utterances}).values()), path)
        self.attacks, self.missing = found.attacks, found.missing
        self.origin = path.name if found.names_speakers else self.origin
        self.facts.append(f"labels from {path.name}")
        if found.missing:
            self.warnings.append(
                f"{len(found.missing)} of the {len(found.missing) + len(found.utterances)} "
                f"utterances of {path.name} have no audio, and are missing from the results: "
                f"{some_of(found.missing)}."
            )

    def leave_out_spoofs(self) -> None:
        """Not from a data dir, whose speakers are what its owner says."""
        if self.origin == "utt2spk" or not (
            spoofs := sum(u.label == SPOOF for u in self.utterances)
        ):
            return
        self.utterances = [u for u in self.utterances if u.label != SPOOF]
        if not self.utterances:
            raise AsvadvError(
                f"{self.place}: has only spoofs, and this task needs bona fide speech"
            )
        self.warnings.append(f"{spoofs} spoof(s) were left out: they are no speaker's own voice.")

    def label_by_folders(self) -> None:
        for number, utterance in enumerate(self.utterances):
            words = map(label_of, self.paths.get(utterance.id, ())[:-1])
            label = utterance.label or next((word for word in words if word in CM_CLASSES), None)
            self.utterances[number] = replace(utterance, label=label_of(label or ""))
            if self.utterances[number].label not in CM_CLASSES:
                found = f"the label '{label}'" if label else "no label"
                raise AsvadvError(
                    f"{self.place}: '{utterance.id}' has {found}; name the file of labels with "
                    f"{self.reading.prefix}protocol, or say bonafide or spoof in utt2label, in a "
                    f"manifest's field 'label' or by the name of a folder{self._lists_hint()}"
                )

    def name_speakers(self, needed: bool, task: str | None) -> None:
        level, flag = self.reading.speaker_level, f"{self.reading.prefix}speaker-level"
        unnamed = [u for u in self.utterances if not u.speaker]
        if len(unnamed) < len(self.utterances):
            if needed and unnamed:
                raise AsvadvError(
                    f"{self.place}: {self.origin} gives no speaker for {len(unnamed)} "
                    f"utterance(s): {some_of(u.id for u in unnamed)}"
                )
            if level:
                self.passed_over.append(f"{flag} was not used: {self.origin} names the speakers.")
            return
        try:
            found = find_speakers({self.paths[u.id]: u.audio for u in unnamed}, level)
        except SpeakersNotFound as error:
            self.origin = ""
            others = f", or name the trials with {self.reading.prefix}trials" * (task == "asv")
            advice = (
                f"{error}. Say which level of folders holds the speakers with {flag} (1 for "
                f"DIR/<speaker>), or give them in a manifest{others}{self._lists_hint()}"
            )
            if needed or level:
                raise SpeakersNotFound(f"{self.place}: {advice}") from error
            if task is None and not (self.reading.protocol or self.reading.trials):
                self.warnings.append(f"The speakers are not known: {advice}.")
            return
        self.utterances = [replace(u, speaker=found.names[self.paths[u.id]]) for u in unnamed]
        self.origin = found.origin
        if needed or task is None:
            self.warnings += [f"In {self.place}, {d}; {flag} settles it." for d in found.warnings]

    def join(self, path: Path, keeps_spoofs: bool) -> None:
        spoofs = set[str]()
        listed, warnings = read_trials(
            path, self.reading.choices(), spoofs if keeps_spoofs else None
        )
        enrolments = read_enrolments(self.reading.enrolment_lists())
        index = AudioIndex(self.utterances, self.aliases)
        joined = join_trials(path, listed, index, {u.speaker for u in self.utterances}, enrolments)
        if not any(trial.test in joined.ids for trial in listed):
            raise AsvadvError(
                f"{path}: none of its utterances, such as '{listed[0].test}', {index.contrast()}"
            )
        if not joined.trials:
            raise AsvadvError(
                f"{path}: no trial has audio on both sides, and {len(joined.missing)} entries have "
                f"none: {some_of(joined.missing)}. If it enrols speakers, such as "
                f"'{listed[0].enrol}', name the lists of their utterances with --enrolments"
            )
        self.warnings += warnings
        spoofs = {joined.ids[entry] for entry in spoofs & joined.ids.keys()}
        self.utterances = [
            replace(u, label=SPOOF) if u.id in spoofs else u for u in self.utterances
        ]
        if joined.missing:
            self.warnings.append(
                f"{len(joined.missing)} entries for {path.name} have no audio, which leaves "
                f"{len(joined.trials)} of {len(listed)} trials; missing are "
                f"{some_of(joined.missing)}."
            )
        self.trials, self.missing = joined.trials, self.missing + joined.missing
        named = {name for trial in joined.trials for name in trial[:2]}
        # A speaker with an enrolment list is enrolled by that alone.
        speakers = named - {u.speaker for u in joined.enrolling} - {u.id for u in self.utterances}
        tested = {trial.test for trial in joined.trials}
        own = [u for u in self.utterances if u.speaker in speakers and u.label != SPOOF]
        if reused := sorted(speakers - {u.speaker for u in own if u.id not in tested}):
            self.warnings.append(
                f"{len(reused)} speaker(s) are enrolled from the utterances that test them, which "
                f"flatters the results: {some_of(reused)}. Name their own with --enrolments."
            )
        kept = {u.id: u for u in self.utterances if u.id in named}
        kept |= {u.id: u for u in (*own, *joined.enrolling)}
        self._keep(list(kept.values()), path)
        self.facts.append(f"trials from the list '{path.name}'")

    def _keep(self, utterances: list[Utterance], path: Path) -> None:
        kept = {utterance.id for utterance in utterances}
        if unlisted := [u.id for u in self.utterances if u.id not in kept]:
            subset = f" (subset {self.reading.subset})" if self.reading.subset else ""
            self.passed_over.append(
                f"{len(unlisted)} of the {len(self.utterances)} utterances found are not "
                f"listed for use in '{path.name}'{subset}, and were left out: "
                f"{some_of(unlisted)}."
            )
        self.utterances = utterances
        names = kept | {utterance.speaker for utterance in utterances}
        trials = [t for t in self.trials if t.test in kept and t.enrol in names]
        if lost := len(self.trials) - len(trials):
            self.warnings.append(f"{lost} trial(s) name utterances that {path.name} lacks.")
        self.trials = trials

    def _lists_hint(self) -> str:
        return f"; beside the audio lies {some_of(map(str, self.lists))}" if self.lists else ""

    def finish(self) -> Corpus:
        speakers = sorted({u.speaker for u in self.utterances if u.speaker})
        if not speakers:
            who = "their speakers are not known"
        else:
            origin = self.origin or "the enrolment lists"
            count = f"{len(speakers)} speakers" if len(speakers) > 1 else "1 speaker"
            who = f"{count} ({some_of(speakers)}) from {origin}"
        description = "; ".join(
            [f"{len(self.utterances)} utterances in {self.kind}", who, *self.facts]
        )
        utterances = (u if u.speaker else replace(u, speaker=u.id) for u in self.utterances)
        return Corpus(
            DataDir(utterances, self.trials, allow_pipes=self.reading.allow_pipes),
            description,
            len(speakers),
            self.warnings,
            self.passed_over,
            self.lists,
            self.missing,
            self.attacks,
            self.aliases,
            self.sources,
            self.reading.prefix,
        )


def _has_nontargets(path: Path) -> bool:
    sheet = read_sheet(path)
    try:
        key = find_key(sheet, ASV)
    except AsvadvError:
        return False
    return key is not None and len(key.id_columns) == 2 and NONTARGET in key.labels
