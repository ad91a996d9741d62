"""Networks, one architecture a file."""

from asvadv.models.speaker_cnn import SpeakerCNN

__all__ = ["SpeakerCNN"]
