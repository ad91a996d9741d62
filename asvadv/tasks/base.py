"""The base of all tasks: classifying utterances."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from asvadv.corpora.audio_files import as_id
from asvadv.data import DataDir, Utterance
from asvadv.errors import AsvadvError, some_of
from asvadv.evaluation.examples import ExampleSet
from asvadv.tasks.speakers import with_speakers
from asvadv.threats import Example


class Task:
    """The base of tasks, which turn a data dir into labelled examples and name their metrics.

    By default the model gives a logit for each class. For a task of your own, override
    ``class_of``, or all of ``examples``.

    Attributes
    ----------
    title : str
        What the report calls the model.
    binary : bool
        Whether the model accepts (class 1) or rejects, so that it has a score and a threshold.
    reads : "sid", "cm", "asv", "sasv" or None
        What the data must have: speakers, labels, trials, trials with spoofs; or only audio.
    metrics : mapping
        The title of each metric's table. A metric is a name or a function of outcomes.

    Example
    -------
    >>> class Sex(Task):
    ...     def class_of(self, utterance):
    ...         return utterance.speaker[0]
    >>> data = DataDir([Utterance("a", "m01", "a.wav"), Utterance("b", "f01", "b.wav")])
    >>> [example.label for example in Sex().examples(data).examples]
    [1, 0]
    """

    title = "classifier"
    binary = False
    reads: str | None = None
    metrics: ClassVar[Mapping[Any, str]] = {"accuracy_pct": "Accuracy (%)"}

    def class_of(self, utterance: Utterance) -> str:
        """The name of an utterance's class; by default, its entry in ``utt2label``."""
        if not utterance.label:
            raise AsvadvError(
                f"'{utterance.id}' has no label: give each utterance one in utt2label"
            )
        return utterance.label

    def examples(
        self, data: DataDir, classes: Sequence[str] | None = None, seed: int = 0
    ) -> ExampleSet:
        """Make an example of each utterance, with the number of its class.

        ``classes`` names them in the order of the model's logits; by default they are sorted.
        """
        found = sorted({as_id(self.class_of(utterance)) for utterance in data})
        numbers = {as_id(str(name)): number for number, name in enumerate(classes or found)}
        if len(numbers) < len(classes or found):
            raise AsvadvError("the labels name a class twice")
        if unknown := [name for name in found if name not in numbers]:
            raise AsvadvError(
                f"the model has no class for {some_of(unknown)}; its classes are {some_of(numbers)}"
            )
        examples = [Example(u.id, u.id, numbers[as_id(self.class_of(u))]) for u in data]
        # Unless the task needs speakers, one "speaker" to each class is the name of its folder.
        pairs = {(data[each.utterance].speaker, each.label) for each in examples}
        if self.reads == "sid" or not len(pairs) == len(found) == len(data.speakers):
            examples = with_speakers(examples, data)
        return ExampleSet(data, examples, list(numbers), seed=seed)
