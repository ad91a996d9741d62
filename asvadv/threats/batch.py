"""Examples, and the batches in which they are attacked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from asvadv.corpora.sampling import seed_for
from asvadv.devices import sent_to

# "audio", "video" and "enrolment", each with the batch on its first axis.
Inputs = Mapping[str, Tensor]
ENROLMENT = "enrolment"
# Before a modality's name: its copy that no attack changes.
UNCHANGED = "clean "


class Example(NamedTuple):
    """One item to attack: an utterance with its class number, or a verification trial.

    ``key`` names it in the results. For a trial, ``utterance`` is the test side and ``enrol`` the
    id of what is enrolled. ``aim`` is the victim's utterance that the attacker has, where that is
    not the enrolment. The speakers of the utterance and of the enrolment are None where they are
    not known. ``is_spoof`` tells a spoofed trial from a nontarget one, since both are of class 0.

    Example
    -------
    >>> Example("bob-1~ann", utterance="bob-1", label=0, enrol="ann").key
    'bob-1~ann'
    """

    key: str
    utterance: str
    label: int
    enrol: str | None = None
    aim: str | None = None
    speaker: str | None = None
    enrolled_speaker: str | None = None
    is_spoof: bool = False


@dataclass(frozen=True)
class Batch:
    """The examples that a threat model attacks together, with their ``inputs`` by modality.

    ``lengths`` are relative, and are given if the audio is padded. With no ``seed``, random starts
    come from torch's own generator.

    Example
    -------
    >>> Batch([Example("a", "a", 1)], {"audio": torch.zeros(1, 16000)}).labels
    tensor([1])
    """

    examples: Sequence[Example]
    inputs: Inputs
    lengths: Tensor | None = None
    seed: int | None = None

    @property
    def labels(self) -> Tensor:
        """The examples' class numbers, as a ``(batch,)`` tensor on the audio's device."""
        labels = [example.label for example in self.examples]
        return sent_to(torch.tensor(labels), self.inputs["audio"].device)

    @property
    def seeds(self) -> list[int] | None:
        """A seed for each example, made from ``seed`` and its key; None without a ``seed``."""
        return None if self.seed is None else [seed_for(self.seed, e.key) for e in self.examples]

    def with_inputs(self, inputs: Inputs) -> "Batch":
        """A copy with some inputs replaced or added. An input of one row serves every example."""
        given, rows = {**self.inputs, **inputs}.items(), len(self.examples)
        return replace(self, inputs={name: v.expand(rows, *v.shape[1:]) for name, v in given})

    def split(self) -> list["Batch"]:
        """A batch for each example, without padding."""
        whole, width = self.with_inputs({}).inputs, self.inputs["audio"].shape[1]
        shares = [1.0] * len(self.examples) if self.lengths is None else self.lengths.tolist()
        singles = []
        for row, (example, share) in enumerate(zip(self.examples, shares, strict=True)):
            inputs = {name: values[row, None] for name, values in whole.items()}
            for name in inputs.keys() & {"audio", UNCHANGED + "audio"}:
                inputs[name] = inputs[name][:, : round(share * width)]
            singles.append(Batch([example], inputs, None, self.seed))
        return singles

    @classmethod
    def join(cls, singles: Sequence["Batch"]) -> "Batch":
        """Join batches of one example each into one padded batch."""
        rows = {name: [each.inputs[name][0] for each in singles] for name in singles[0].inputs}
        inputs = {k: torch.nn.utils.rnn.pad_sequence(v, batch_first=True) for k, v in rows.items()}
        shares = [len(row) / inputs["audio"].shape[1] for row in rows["audio"]]
        lengths = sent_to(torch.tensor(shares), inputs["audio"].device) if min(shares) < 1 else None
        return cls([each.examples[0] for each in singles], inputs, lengths, singles[0].seed)
