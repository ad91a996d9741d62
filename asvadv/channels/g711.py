"""G.711 at 8 kHz, as on a telephone line."""

from torch import Tensor, nn
from torchaudio.functional import resample

from asvadv.channels._codec import Codec
from asvadv.data.audio import SAMPLE_RATE
from asvadv.errors import AsvadvError

_RATE = 8000


def build(law: str = "mulaw") -> nn.Module:
    if law not in ("mulaw", "alaw"):
        raise AsvadvError(f"g711={law}: the setting must be mulaw or alaw")
    return Codec(f"pcm_{law}", "wav", rate=_RATE).channel(_narrow_band)


def _narrow_band(wavs: Tensor) -> Tensor:
    """With the identity's gradient, an attack would spend its budget above 4 kHz."""
    narrow = resample(wavs, SAMPLE_RATE, _RATE, lowpass_filter_width=32)
    return resample(narrow, _RATE, SAMPLE_RATE, lowpass_filter_width=32)[:, : wavs.shape[1]]
