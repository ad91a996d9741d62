import numpy as np
import pytest

from asvadv.data import DataDir, Utterance, write_audio
from asvadv.evaluation.examples import ExampleSet
from asvadv.threats import Example


@pytest.fixture
def examples_of(tmp_path):
    """An example for each key, from its samples and its label."""

    def make(given, enrol=None, **more):
        for key, (samples, _) in given.items():
            write_audio(tmp_path / key, np.asarray(samples, dtype=np.float32))
        data = DataDir(Utterance(key, key, str(tmp_path / key)) for key in given)
        examples = [Example(key, key, label, enrol) for key, (_, label) in given.items()]
        return ExampleSet(data, examples, ["no", "yes"], **more)

    return make
