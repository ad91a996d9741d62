"""Stand-ins for the tutorial: synthetic voices in my_audio, and my_weights.pt for my_model.py."""
import runpy
import numpy as np
import torch
import torch.nn.functional as F

from asvadv.corpora import SYNTHETIC_MARK
from asvadv.corpora.voices import make_voices
from asvadv.data import write_audio

torch.manual_seed(0)
random = np.random.default_rng(0)
voices = make_voices(80, random)
for speaker, voice in enumerate(voices[::2]):
    for number in range(6):
        write_audio(f"my_audio/spk{speaker:02}/{number}.wav", voice.speak(0.6, random))
open(f"my_audio/{SYNTHETIC_MARK}", "w").close()

# The encoder learns from other voices than those that it will be audited on.
speech = [voice.speak(0.6, random) for voice in voices[1::2] for _ in range(6)]
wavs = torch.from_numpy(np.stack(speech))
speakers = torch.arange(40).repeat_interleave(6)
encoder, centres = runpy.run_path("my_model.py")["Encoder"](), torch.randn(40, 32).requires_grad_()
optimizer = torch.optim.Adam([*encoder.parameters(), centres], lr=0.005)
for _ in range(200):
    batch = torch.randint(len(wavs), (32,))
    noise = 10 ** torch.empty(32, 1).uniform_(-5, -2.5) * torch.randn(32, wavs.shape[1])
    cosines = F.normalize(encoder(wavs[batch] + noise)) @ F.normalize(centres).T
    optimizer.zero_grad()
    F.cross_entropy(10 * cosines, speakers[batch]).backward()
    optimizer.step()
torch.save(encoder.state_dict(), "my_weights.pt")
print("Wrote my_audio, which is synthetic, and my_weights.pt")
