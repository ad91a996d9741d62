"""An audit's passes over the clean audio. They are shared among its processes, and kept."""

import hashlib
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from asvadv import __version__
from asvadv.audit import edits
from asvadv.audit.certifying import Certificate, Smoothing
from asvadv.audit.crew import WORK_FOLDER, Crew
from asvadv.audit.progress import Progress
from asvadv.corpora.sampling import batched, seed_for
from asvadv.evaluation.batching import Batching, Shapes
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.judging import TOLERANCE, verdict
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.system import System
from asvadv.experiment.parts import digest_of
from asvadv.files import read_json, write_json
from asvadv.threats import Batch, Example

_FORMAT = 1
# The examples of a part, which is what a kill may cost; and of one where they share batches.
_PART, _BATCHED_PART = 8, 128
# Of the time that is left, if it is limited. The attacks take more passes than these.
_CLEAN_SHARE = 0.125


def hash_of_weights(model: nn.Module) -> Any:
    digest = hashlib.sha256()
    for name, values in model.state_dict().items():
        if isinstance(values, Tensor) and values.is_floating_point() and not values.is_sparse:
            digest.update(name.encode() + values.cpu().double().numpy().tobytes())
    return digest


class Contents(NamedTuple):
    """``digest`` is of the weights and the examples; ``whole_digest``, of the enrolments too."""

    digest: str
    whole_digest: str
    lengths: dict[str, int]
    silent: list[str]

    @classmethod
    def read(cls, system: System, examples: ExampleSet, progress: Progress) -> "Contents":
        """Every recording is read here, so that a bad one fails now and not hours later."""
        digest, lengths, silent = hash_of_weights(system), {}, []
        on_host, listed = replace(examples, device="cpu"), examples.examples
        enrolled = {key for each in listed if each.enrol for key in examples.enrolled(each.enrol)}
        with progress.stage("reading", len(listed) + len(enrolled)):
            for example in listed:
                wavs = on_host.read(example.utterance)["audio"]
                digest.update(f"{example.key} {example.label}".encode() + wavs.numpy().tobytes())
                lengths[example.key] = wavs.shape[1]
                silent += [] if wavs.any() else [example.key]
                progress.step()
            first = digest.hexdigest()
            digest.update(repr([examples.enrolled(e.enrol) for e in listed if e.enrol]).encode())
            for key in sorted(enrolled):
                digest.update(on_host.read(key, enrolling=True)["audio"].numpy().tobytes())
                progress.step()
        return cls(first, digest.hexdigest(), lengths, silent)

    def shapes(self, example: Example) -> Shapes:
        return {"audio": (1, self.lengths[example.key])}

    def chunks(self, examples: ExampleSet, batching: Batching) -> list[list[Example]]:
        """In no order, so that the time left is a fair guess, and the first are a fair sample."""

        def place(example: Example) -> tuple[int, int]:
            length = 0 if batching.pads else self.lengths[example.key]
            return length, seed_for(examples.seed, example.key)

        found = batching.chunks(sorted(examples.examples, key=place), self.shapes)
        return sorted(found, key=lambda chunk: seed_for(examples.seed, f"{chunk[0].key} first"))


def identify(crew: Crew, system: System, probed: Sequence[Batch], about: Mapping[str, Any]) -> str:
    """A key that stays while the model, the data and ``about`` do. Kept work is filed under it.

    Weights that a function hides are in no digest, but they show in its outputs.
    """
    responses = [verdict(system, single) for single in probed]
    seen = (part for each in responses for part in (each.outputs, each.transformed_logits))
    # A detector's margin is infinite until it has a threshold.
    outputs = [part[0].nan_to_num(0, 0, 0).tolist() for part in seen if part is not None]
    now = {"format": _FORMAT, "about": digest_of([__version__, about]), "outputs": outputs}
    path = crew.folder / WORK_FOLDER / "model.json"
    with crew.alone():
        is_first, stored = crew.is_first_to("identify"), {}
        if path.exists():
            stored = read_json(path, _FORMAT)
        if stored.get("about") == now["about"] and _are_close(stored["outputs"], outputs):
            return str(stored["key"])
        if not is_first:
            raise crew.refuse()
        write_json(path, now | {"key": (key := secrets.token_hex(8))})
        return key


def _are_close(first: Sequence[Sequence[float]], second: Sequence[Sequence[float]]) -> bool:
    values = [[value for row in rows for value in row] for rows in (first, second)]
    allowed = TOLERANCE / 10 * max(map(abs, values[0]))
    pairs = zip(*values, strict=False)
    return len(values[0]) == len(values[1]) and all(abs(a - b) <= allowed for a, b in pairs)


@dataclass
class Survey:
    """``key`` is from ``identify``. If time runs short, the first examples alone are scored."""

    system: System
    batching: Batching
    crew: Crew
    progress: Progress
    key: str

    def clean(
        self, name: str, examples: ExampleSet, order: Sequence[Example], digest: str = ""
    ) -> list[Outcome]:
        """At the system's present thresholds."""

        def work(singles: Sequence[Batch]) -> list[Any]:
            return [each.as_json() for each in self.batching.verdicts(self.system, singles)]

        found = self.gather(name, digest, examples, order, _CLEAN_SHARE, work)
        # The processes run out of time at different moments.
        numbers = self.crew.agreed(name.replace(" ", "_"), lambda: sorted(found))
        if not found.keys() >= set(numbers):
            found = self.gather(name, digest, examples, order, 0, work)
        by_key = {each.key: each for each in order}
        stored = (Outcome.from_json(each) for n in numbers for part in found[n] for each in part)
        return [each.with_speakers_of(by_key[each.key]) for each in stored]

    def edited(
        self, examples: ExampleSet, order: Sequence[Example], clean: Sequence[Outcome], share: float
    ) -> tuple[dict[str, list[Outcome]], list[str]]:
        """Each plain edit's outcomes; and a sentence for each edit that the model cannot take."""

        def work(singles: Sequence[Batch]) -> dict[str, Any]:
            made = edits.edited_outcomes(self.system, singles, self.batching).items()
            return {k: v if isinstance(v, str) else [o.as_json() for o in v] for k, v in made}

        parts = self.gather("plain edits", "", examples, order, share, work).values()
        by_key, found, refused = {each.key: each for each in clean}, {}, []
        for name in edits.EDITS:
            own = [piece[name] for part in parts for piece in part]
            if sentences := [each for each in own if isinstance(each, str)]:
                refused.append(min(sentences))
                continue
            after = (Outcome.from_json(each) for piece in own for each in piece)
            found[name] = [
                each._replace(
                    setting=by_key[each.key].setting._replace(attack=name),
                    clean_correct=by_key[each.key].correct,
                ).with_speakers_of(by_key[each.key])
                for each in sorted(after, key=lambda each: each.key)
                if each.key in by_key
            ]
        return found, refused

    def certified(
        self, examples: ExampleSet, order: Sequence[Example], smoothing: Smoothing, share: float
    ) -> list[Certificate]:
        def work(singles: Sequence[Batch]) -> list[Any]:
            certify = partial(smoothing.certify, batching=self.batching, tick=self.progress.tick)
            return [certify(self.system, each) for each in singles]

        found = self.gather("certificates", repr(smoothing), examples, order, share, work, size=1)
        return [Certificate(*each) for part in found.values() for piece in part for each in piece]

    def gather(
        self,
        name: str,
        digest: str,
        examples: ExampleSet,
        order: Sequence[Example],
        share: float,
        work: Callable[[Sequence[Batch]], Any],
        size: int | None = None,
    ) -> dict[int, list[Any]]:
        """``work``'s results for each part of ``order`` that this ``share`` of the time allows."""

        def pieces(part: Sequence[Example]) -> list[Any]:
            found = []
            for piece in batched(part, len(part) if self.batching.judges else 1):
                self.progress.tick()
                found.append(work(examples.singles(self.system, piece, self.batching)))
                self.progress.step(len(piece))
            return found

        parts = batched(order, size or (_BATCHED_PART if self.batching.judges else _PART))
        about = self.key, digest, *self.system.decision
        key = digest_of([about, [[each.key for each in part] for part in parts]])
        with self.progress.stage(name, len(order), share):
            return self.crew.gather(f"{WORK_FOLDER}/{name.replace(' ', '_')}", key, parts, pieces)
