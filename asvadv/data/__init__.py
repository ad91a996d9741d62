"""Reading and writing Kaldi data dirs, ark files, audio and video.

Audio is read at ``SAMPLE_RATE``, 16,000 Hz, and video at ``FRAME_RATE``, 25 frames a second.
``asvadv.data.datasets`` turns a data dir into a SpeechBrain dataset.
"""

from asvadv.data.ark import read_ark
from asvadv.data.audio import SAMPLE_RATE, read_audio, write_audio
from asvadv.data.datadir import DataDir, Utterance
from asvadv.data.faces import read_crops
from asvadv.data.feature_store import FeatureStore, StaleFeaturesError
from asvadv.data.trial_table import Trial
from asvadv.data.video import FRAME_RATE, read_video

__all__ = [
    "FRAME_RATE",
    "SAMPLE_RATE",
    "DataDir",
    "FeatureStore",
    "StaleFeaturesError",
    "Trial",
    "Utterance",
    "read_ark",
    "read_audio",
    "read_crops",
    "read_video",
    "write_audio",
]
