"""A test set: its examples, and their inputs as each system takes them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asvadv.corpora.sampling import batched, in_turn, seed_for, shuffled
from asvadv.corpora.trials import by_speaker
from asvadv.data import SAMPLE_RATE, DataDir
from asvadv.data.ark import Array
from asvadv.data.crop_store import CropStore
from asvadv.data.excerpts import Clips
from asvadv.evaluation.batching import Batching, shapes_of
from asvadv.evaluation.system import System
from asvadv.models.clips import inputs_for
from asvadv.threats.batch import ENROLMENT, Batch, Example, Inputs
from asvadv.user_code import blamed_on

# The examples of each batch.
Groups = Sequence[Sequence[Example]]


@dataclass
class ExampleSet:
    """``classes`` names each label. With ``features``, those stand in for the audio.

    ``embeddings`` holds, by system, enrolments that were stored; others are embedded once. With
    ``one_stream`` a batch's attacks draw in turn from one generator, and not from one an example.
    With ``whole_enrolments``, ``max_seconds`` cuts the test side of a trial alone.
    """

    data: DataDir
    examples: list[Example]
    classes: list[str]
    note: str = ""
    device: torch.device | str = "cpu"
    seed: int = 0
    one_stream: bool = False
    max_seconds: float | None = None
    features: Mapping[str, Array] | None = None
    crops: CropStore | None = None
    embeddings: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    whole_enrolments: bool = False

    def __post_init__(self) -> None:
        self._embedded: dict[tuple[str, str], Tensor] = {}
        self._enrolled: dict[str, list[str]] = {}

    def at_most(self, count: int | None) -> "ExampleSet":
        """A fixed sample that takes the classes in turn."""
        by_key, classes = {each.key: each for each in self.examples}, defaultdict(list)
        for key in shuffled(by_key, self.seed):
            classes[by_key[key].label, by_key[key].is_spoof].append(by_key[key])
        return replace(self, examples=sorted(in_turn(classes.values())[:count]))

    def by_length(self, batch_size: int) -> Groups:
        ordered = sorted(self.examples, key=lambda each: self.data.seconds(each.utterance))
        return batched(ordered, batch_size)

    def by_utterance(self, batch_size: int | None = None) -> Groups:
        """The trials of one test utterance go together: it is embedded once, and never padded."""
        groups = defaultdict(list)
        for example in self.examples:
            groups[example.utterance].append(example)
        return [part for own in groups.values() for part in batched(own, batch_size or len(own))]

    def read(self, utterance: str, enrolling: bool = False) -> Inputs:
        """An utterance as a batch of one."""
        if self.features is not None:
            return {"audio": torch.tensor(self.features[utterance], device=self.device)[None]}
        clip = Clips(self.data, self.crops).whole(utterance, str(self.device))
        if enrolling and self.whole_enrolments:
            return dict(clip)
        end = self.max_seconds and max(1, round(self.max_seconds * SAMPLE_RATE))
        return {**clip, "audio": clip["audio"][:, : end or None]}

    def load(self, group: Sequence[Example]) -> Batch:
        """The recordings. Examples of one utterance share its single row."""
        if len({each.utterance for each in group}) == 1:
            return Batch(group, self.read(group[0].utterance), None, self.seed)
        return Batch.join([self.load([each]) for each in group])

    def seen_by(self, system: System, batch: Batch, attacking: bool = False) -> Batch:
        """With the frames that the system takes, and its own embeddings of the enrolments."""
        seen = inputs_for(system, batch.inputs)
        inputs = dict(seen) if system.frame_rate else {"audio": seen}
        if batch.examples[0].enrol and system.verifies:
            names = (str((attacking and each.aim) or each.enrol) for each in batch.examples)
            rows = [self._enrolment(system, name)[0] for name in names]
            inputs[ENROLMENT] = pad_sequence(rows, batch_first=True)
        return replace(batch, inputs=inputs)

    def single(self, system: System, example: Example) -> Batch:
        return self.seen_by(system, self.load([example]))

    def singles(self, system: System, chosen: Sequence[Example], batching: Batching) -> list[Batch]:
        """Where verdicts may share a batch, so do the enrolments that are new."""
        if batching.judges and system.scores_by_cosine and system.name not in self.embeddings:
            names = {
                e.enrol for e in chosen if e.enrol and (system.name, e.enrol) not in self._embedded
            }
            self._enrol_together(system, sorted(names), batching)
        return [self.single(system, each) for each in chosen]

    def enrolled(self, name: str) -> list[str]:
        """An enrolled speaker is their utterances that no trial tests; all, if none is left."""
        if not self._enrolled:
            tested = {trial.test for trial in self.data.trials}
            for speaker, own in by_speaker(self.data).items():
                keys = [utterance.id for utterance in own]
                self._enrolled[speaker] = [key for key in keys if key not in tested] or keys
            self._enrolled |= {utterance.id: [utterance.id] for utterance in self.data}
        return self._enrolled[name]

    @torch.no_grad()
    def _enrol_together(self, system: System, names: Sequence[str], batching: Batching) -> None:
        def embed(group: Sequence[Batch]) -> None:
            joined = Batch.join(group)
            with blamed_on(f"the model fails on '{joined.examples[0].key}'"):
                rows = system.embed(joined.inputs, joined.lengths).split(1)
            found.update(zip((each.key for each in joined.examples), rows, strict=True))

        found: dict[str, Tensor] = {}
        keys = sorted({key for name in names for key in self.enrolled(name)})
        loaded = (Batch([Example(k, k, 0)], self.read(k, True), None, self.seed) for k in keys)
        for part in batching.chunks(loaded, shapes_of):
            batching.in_groups(part, shapes_of, embed)
        for name in names:
            rows = [found[key] for key in self.enrolled(name)]
            self._embedded[system.name, name] = system.enrolment(rows)

    @torch.no_grad()
    def _enrolment(self, system: System, name: str) -> Tensor:
        if system.name in self.embeddings:
            return torch.tensor(self.embeddings[system.name][name], device=self.device)[None]
        if (system.name, name) not in self._embedded:
            found = []
            for key in self.enrolled(name):
                torch.manual_seed(seed_for(self.seed, key))
                with blamed_on(f"the model fails on '{key}'"):
                    found.append(system.enrol(self.read(key, enrolling=True)))
            self._embedded[system.name, name] = system.enrolment(found)
        return self._embedded[system.name, name]
