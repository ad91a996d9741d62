import pytest
import torch
from hyperpyyaml import load_hyperpyyaml
from speechbrain.dataio.encoder import CTCTextEncoder

from asvadv import AsvadvError
from asvadv.models.recognizers import SpeechBrainRecognizer

HYPERPARAMS = """
output: !new:torch.nn.Linear [40, 3]
encoder: !new:speechbrain.nnet.containers.LengthsCapableSequential
  features: !new:speechbrain.lobes.features.Fbank {n_mels: 40}
  output: !ref <output>
tokenizer: !new:speechbrain.dataio.encoder.CTCTextEncoder
decoding_function: !name:speechbrain.decoders.ctc_greedy_decode {blank_id: 0}
modules: {encoder: !ref <encoder>}
pretrainer: !new:speechbrain.utils.parameter_transfer.Pretrainer
  loadables: {output: !ref <output>, tokenizer: !ref <tokenizer>}
"""


def test_a_speechbrain_folder_transcribes_with_its_own_weights(tmp_path, speech):
    (tmp_path / "hyperparams.yaml").write_text(HYPERPARAMS)
    output = load_hyperpyyaml(HYPERPARAMS)["output"]
    weights = {"weight": 0 * output.weight, "bias": torch.tensor([0.0, 0.0, 1.0])}
    torch.save(weights, tmp_path / "output.ckpt")
    tokenizer = CTCTextEncoder()
    tokenizer.update_from_iterable("_ab")
    tokenizer.save(tmp_path / "tokenizer.ckpt")
    assert SpeechBrainRecognizer(str(tmp_path)).transcribe(torch.from_numpy(speech)) == "b"

    (tmp_path / "hyperparams.yaml").write_text(HYPERPARAMS.replace("decoding_function", "other"))
    with pytest.raises(AsvadvError, match="is a recogniser for none of"):
        SpeechBrainRecognizer(str(tmp_path))
