"""Resemblyzer's trained speaker encoder. It needs: pip install --no-deps resemblyzer"""

from importlib.util import find_spec
from pathlib import Path

import torch
import torch.nn.functional as F
from torchaudio.transforms import MelSpectrogram

PIECE_FRAMES = 160
LEAST_RMS = 10 ** (-30 / 20)


class VoiceEncoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mels = MelSpectrogram(
            n_fft=400, hop_length=160, n_mels=40, norm="slaney", mel_scale="slaney"
        )
        self.lstm = torch.nn.LSTM(40, 256, 3, batch_first=True)
        self.linear = torch.nn.Linear(256, 256)

    def forward(self, wavs):
        gain = (LEAST_RMS / wavs.square().mean(1, keepdim=True).sqrt()).clamp_min(1)
        mels = self.mels(gain * wavs).mT
        last = max(0, mels.shape[1] - PIECE_FRAMES)
        starts = [*range(0, last - PIECE_FRAMES // 4, PIECE_FRAMES), last]
        pieces = torch.cat([mels[:, start : start + PIECE_FRAMES] for start in starts])
        embeddings = F.normalize(self.linear(self.lstm(pieces)[0][:, -1]).relu())
        return embeddings.unflatten(0, (len(starts), -1)).mean(0)


def load():
    # The package itself is not imported: it wants librosa and webrtcvad, and we want its weights.
    path = Path(find_spec("resemblyzer").origin).with_name("pretrained.pt")
    weights, model = torch.load(path, "cpu", weights_only=True)["model_state"], VoiceEncoder()
    own = {name: values for name, values in weights.items() if not name.startswith("similarity")}
    model.load_state_dict(model.mels.state_dict(prefix="mels.") | own)
    return model
