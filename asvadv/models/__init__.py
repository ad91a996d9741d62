"""Speaker models and countermeasures, one architecture a file."""

from asvadv.models.senet import SENet
from asvadv.models.shon_cnn import ShonCNN
from asvadv.models.speaker_cnn import SpeakerCNN
from asvadv.models.speaker_resnet import SpeakerResNet
from asvadv.models.speechbrain_encoder import SpeechBrainEncoder
from asvadv.models.verifier import Verifier
from asvadv.models.vgg import VGG
from asvadv.models.xvector import XVector

__all__ = [
    "VGG",
    "SENet",
    "ShonCNN",
    "SpeakerCNN",
    "SpeakerResNet",
    "SpeechBrainEncoder",
    "Verifier",
    "XVector",
]
