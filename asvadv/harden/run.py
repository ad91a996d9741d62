"""One hardening: its two models, its three sets, and its folder."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import nn

from asvadv import plugins
from asvadv.attacks.freeze import frozen
from asvadv.audit import calibration
from asvadv.audit.attacker import gradients, tuning
from asvadv.audit.crew import local_rank
from asvadv.audit.progress import duration
from asvadv.audit.survey import hash_of_weights
from asvadv.corpora.corpus import open_corpus
from asvadv.corpora.reading import Reading
from asvadv.corpora.sampling import spread
from asvadv.data import SAMPLE_RATE, DataDir
from asvadv.data.labels import SPOOF
from asvadv.data.speakers import known_speakers
from asvadv.defenses import Cascade
from asvadv.errors import AsvadvError
from asvadv.evaluation.batching import Batching
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite.traits import PROBED_EXAMPLES
from asvadv.evaluation.system import System
from asvadv.experiment.parts import digest_of
from asvadv.files import write_json
from asvadv.harden import price
from asvadv.harden.clustering import MODEL_LABELLED, with_model_labels
from asvadv.harden.comparing import HARDENED, ORIGINAL
from asvadv.harden.copies import own_copy, unfreeze
from asvadv.harden.crops import Crops, usual_level
from asvadv.harden.exporting import export
from asvadv.harden.folder import CHECKPOINTS, open_folder, read_record, save_trained
from asvadv.harden.processes import is_first, wait_for_all
from asvadv.harden.splitting import split
from asvadv.harden.thresholds import clean_threshold, robust_threshold
from asvadv.harden.training import Method, Outputs, fine_tune
from asvadv.loaders.adapter import parts_of
from asvadv.loaders.base import LoadedModel, load
from asvadv.loaders.hardened import EXPORT_FILE, FORMAT, WEIGHTS_FILE, floored
from asvadv.loaders.recognizing import HARDENED_FILE
from asvadv.models import Floored
from asvadv.models.clips import trim_or_tile
from asvadv.models.pretrained import place_model
from asvadv.models.weights import load_weights
from asvadv.user_code import blamed_on

_NO_FLOOR = (
    "No logarithm of a spectrum was found in the model's Python code, so it gets no floor to hide "
    "faint changes. It is trained all the same, but such a model usually gains less from hardening."
)
_WITHOUT_EXPORT = "Load the hardened model with asvadv.load_model, from its folder."
_TUNING_SECONDS = 3600  # long enough for a trial of half precision, and too short for compiling


class Hardening:
    """``record`` is what ``hardened.json`` holds. ``cuts`` shorten the held-out audio."""

    def __init__(
        self,
        task: str,
        method: Method,
        out: Path,
        cuts: Mapping[str, Any],
        say: Callable[[str], None] | None,
    ) -> None:
        (self.name, self.task), self.method, self.out = plugins.build("tasks", task), method, out
        self._cuts, self._say, self._warnings = cuts, say, list[str]()

    def say(self, text: str) -> None:
        if self._say:
            self._say(text)

    def load(self, given: Any, form: Mapping[str, Any], device: str | None) -> None:
        """The original is only ever read: a second copy is trained."""
        source = str(given) if isinstance(given, str | os.PathLike) else None
        self._original = original = load(given, self.name, **form)
        if isinstance(original.model, Cascade) or getattr(original.model, "frame_rate", None):
            raise AsvadvError("harden takes one model of audio, and no cascade or model of video")
        self.device = place_model(original.model, device, local_rank() or 0)
        again = (lambda: load(given, self.name, **form).model) if source else None
        self._copy = own_copy(original.model, again)
        place_model(self._copy, str(self.device))
        self.record: dict[str, Any] = {"format": FORMAT, "task": self.name, "source": source}
        self.record |= {"form": {key: value for key, value in form.items() if value is not None}}
        self.record |= {"directory": os.getcwd(), "description": original.description}
        self.systems = {ORIGINAL: System(original.model, ORIGINAL, binary=self.task.binary)}

    def original_held(self) -> AbstractContextManager[None]:
        """In eval mode meanwhile, and then as it was."""
        return frozen(parts_of(self._original.model))

    def read(
        self, sources: Mapping[str, tuple[Any, Reading]], classes: Sequence[str] | None
    ) -> None:
        found: dict[str, DataDir] = {}
        for name, (given, reading) in sources.items():
            is_bare = (name, self.name) == ("data", "asv")  # it needs no speakers
            corpus = open_corpus(given, None if is_bare else self.name, reading)
            found[name] = corpus.data
            self._warnings += [f"--{name}: {note}" for note in corpus.notes()]
        data, seed = found["data"], self.method.seed
        if self.name == "asv":  # a spoof is not the speaker whom it imitates
            data = DataDir((u for u in data if u.label != SPOOF), allow_pipes=data.allow_pipes)
        if self.name == "asv" and len(found) < 3 and not known_speakers(data):
            data = with_model_labels(self.systems[ORIGINAL], data, self.device, bool(self._say))
            self._warnings.append(MODEL_LABELLED)
        self.classes, self._labels = None, {}
        if self.name != "asv":
            labelled = self.task.examples(data, classes or self._original.classes)
            self._labels = {each.key: each.label for each in labelled.examples}
            self.classes = labelled.classes if self.name == "sid" else None
            named = (replace(u, label=labelled.classes[self._labels[u.id]]) for u in data)
            data = data if self.classes else DataDir(named, allow_pipes=data.allow_pipes)
        self.sets = split(self.task, data, found.get("dev"), found.get("test"), seed)
        self._warnings += self.sets.warnings
        self._dev = self.sets.dev and self._examples(self.sets.dev)
        self._test = self._examples(self.sets.test)
        self.say(f"{self._told_sets()}.")

    def train(self, precision: str) -> None:
        """Or take the weights of a run that has ended. The folder is then a source."""
        method, train = self.method, self.sets.train
        level, floor_eps = usual_level(train), method.floor * method.eps
        with blamed_on("the model fails on a tone of 1.2 s"):
            model = floored(self._copy, floor_eps, level)
        unfreeze(model)
        self.systems[HARDENED] = System(model, HARDENED, binary=self.task.binary)
        if floor_eps and not any(
            each.has_floor for each in model.modules() if isinstance(each, Floored)
        ):
            self._warnings.append(_NO_FLOOR)
            self.say(_NO_FLOOR)
        if self.name != "asv":  # which refuses unfit outputs, and finds probabilities
            for system in self.systems.values():
                calibration.inspect_outputs(system, self._test)
        self.record |= {"floor_eps": floor_eps, "level": level, "classes": self.classes}
        self.record = open_folder(self.out, self.record | {"settings": self._settings()}, self.sets)
        if self.record.get("trained"):
            load_weights(model, self.out / WEIGHTS_FILE)
            self._export_if_missing()
        else:
            self.record |= self._fit(precision)
            self._finish(model)
        wait_for_all()
        self.record = read_record(self.out)
        for name, key in (ORIGINAL, "original_threshold"), (HARDENED, "threshold"):
            self.systems[name].threshold = self.record.get(key) or 0.0

    def loaded(self, name: str) -> LoadedModel:
        """For an audit."""
        description = self._original.description + ", hardened" * (name == HARDENED)
        model, notes = self.systems[name].model, self._original.notes
        return LoadedModel(model, name, notes=notes, description=description, sample_rate=16000)

    def price(self) -> list[Outcome]:
        self.say("Scoring all of the clean test audio")
        return price.price(self.systems[ORIGINAL], self.systems[HARDENED], self._test)

    def warnings(self) -> list[str]:
        limit = self.record.get("export_limit")
        if limit and self.record["source"] and not (self.out / EXPORT_FILE).exists():
            limit = f"{limit} {_WITHOUT_EXPORT}"
        return [*self._warnings, *self.sets.train.warnings, *([limit] if limit else [])]

    def facts(self) -> dict[str, str]:
        record, method = self.record, self.method
        aim = "the original's outputs for the clean audio" if self.name == "asv" else "the labels"
        noise = f" and Gaussian noise of {method.noise:g}" * bool(method.noise)
        found = {"Model": self._original.description, "Data": self._told_sets()}
        found["Training"] = (
            f"{record['updates']} updates in {duration(record['seconds'])}, towards {aim}, under "
            f"{method.attack_steps} steps of PGD{noise}. The hardened model scales each recording "
            f"to an RMS of {record['level']:g}."
        )
        if self.task.binary:
            found["Decision"] = (
                f"The original accepts scores above {record['original_threshold']:.6g}, and the "
                f"hardened model above {record['threshold']:.6g}. Both thresholds come from the "
                "development set: the original's from its clean scores, and the new one from its "
                "clean and attacked scores."
            )
        return found

    def _settings(self) -> dict[str, Any]:
        """All that the new weights and the threshold depend on."""
        sets = self.sets.train, self.sets.dev or ()
        listed = [[(each.id, each.speaker, each.label) for each in data] for data in sets]
        weights = hash_of_weights(parts_of(self._original.model)).hexdigest()
        found = {"model": weights, "data": digest_of([listed, self.classes]), "task": self.name}
        found |= {"form": self.record["form"]}
        return found | {**self._cuts, **asdict(self.method)}

    def _fit(self, precision: str) -> dict[str, Any]:
        original, system, method = self.systems[ORIGINAL], self.systems[HARDENED], self.method
        probed = self._dev or self._test
        if self._dev:
            self.say("Setting the original model's threshold")
            original.threshold = system.threshold = clean_threshold(original, self._dev)
        chosen = spread(probed.examples, PROBED_EXAMPLES)
        singles = [replace(probed).single(system, each) for each in chosen]
        gradients.restore(system, singles)
        if is_first():
            self._try_export()
        samples = round(method.crop_seconds * SAMPLE_RATE)
        cut = [e.with_inputs({"audio": trim_or_tile(e.inputs["audio"], samples)}) for e in singles]
        batching = Batching(method.batch_size * samples)
        quickest, _ = tuning.tune(system, cut, batching, 10**6, precision, _TUNING_SECONDS)
        self.say(
            f"Training in {quickest.precision} on {self.device}. The hardened model scales each "
            f"recording to an RMS of {self.record['level']:g}."
        )
        verifies, pairs = self.name == "asv", getattr(system.model, "takes_pairs", False)
        crops = Crops(
            self.name, self.sets.train, self._labels, method.crop_seconds, method.seed, pairs
        )
        teacher = Outputs(original, verifies) if verifies else None
        place = self.out / CHECKPOINTS, self.device, quickest.precision, self._say
        with blamed_on("the model fails in training"):
            updates, seconds = fine_tune(Outputs(system, verifies), teacher, crops, method, *place)
        found: dict[str, Any] = {"updates": updates, "seconds": round(seconds, 1)}
        return found | ({"original_threshold": original.threshold} if self._dev else {})

    def _finish(self, model: nn.Module) -> None:
        if is_first():
            if self._dev:
                self.say("Setting the new threshold")
                system, attack = self.systems[HARDENED], self.method.attack()
                self.record["threshold"] = robust_threshold(system, self._dev, attack)
            self.record["export_limit"] = self._export()
            save_trained(self.out, self.record, model)
            self.say(f"The hardened model is in {self.out}")

    def _try_export(self) -> None:
        """Before the training, so that the user learns of a failure at once."""
        fault, path = self._export(), self.out / EXPORT_FILE
        if not path.exists():
            if not self.record["source"]:
                raise AsvadvError(
                    f"{fault} Name the model as FILE.py:FUNCTION, so it can be saved."
                )
            self.say(f"{fault} The training goes on. {_WITHOUT_EXPORT}")
        path.unlink(missing_ok=True)  # it holds the original's weights

    def _export_if_missing(self) -> None:
        """The user may have made the model traceable since it was trained."""
        if is_first() and not (self.out / EXPORT_FILE).exists():
            self.record["export_limit"] = self._export()
            write_json(self.out / HARDENED_FILE, self.record)

    def _export(self) -> str | None:
        (path := self.out / EXPORT_FILE).unlink(missing_ok=True)
        model, speech = self.systems[HARDENED].model, self._test.examples[0].utterance
        try:
            return export(model.cpu(), self._test.read(speech)["audio"][0].cpu(), path)
        finally:
            model.to(self.device)

    def _examples(self, data: DataDir) -> ExampleSet:
        found = self.task.examples(data, self.classes, self.method.seed)
        for missing in {0, 1} - {each.label for each in found.examples} if self.task.binary else ():
            raise AsvadvError(f"a held-out set has no {found.classes[missing]}: give more data")
        return replace(found, device=self.device, **self._cuts)

    def _told_sets(self) -> str:
        def told(data: DataDir) -> str:
            speakers = len(set(known_speakers(data).values()))
            return f"{len(data)} recordings" + f" of {speakers} speakers" * bool(speakers)

        dev = f", the threshold is set on {told(self.sets.dev)}," if self.sets.dev else ""
        train, test = told(self.sets.train), told(self.sets.test)
        return f"Training takes {train}{dev} and the test has {test}"
