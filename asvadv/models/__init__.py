"""Speaker models and countermeasures, one architecture a file."""

from asvadv.models.senet import SENet
from asvadv.models.speaker_cnn import SpeakerCNN
from asvadv.models.vgg import VGG

__all__ = ["VGG", "SENet", "SpeakerCNN"]
