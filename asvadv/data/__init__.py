"""Kaldi data dirs, ark stores and audio. ``asvadv.data.datasets`` hands them to SpeechBrain."""

from asvadv.data.ark import read_ark
from asvadv.data.audio import SAMPLE_RATE, read_audio, write_audio
from asvadv.data.datadir import DataDir, Trial, Utterance
from asvadv.data.feature_store import FeatureStore, StaleFeaturesError

__all__ = [
    "SAMPLE_RATE",
    "DataDir",
    "FeatureStore",
    "StaleFeaturesError",
    "Trial",
    "Utterance",
    "read_ark",
    "read_audio",
    "write_audio",
]
