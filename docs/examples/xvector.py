"""Adversarial training of SpeechBrain's x-vector: python xvector.py TRAIN_DIR TEST_DIR"""
import sys
import torch
from speechbrain.lobes.features import Fbank
from speechbrain.lobes.models.Xvector import Classifier, Xvector
from speechbrain.nnet.losses import nll_loss
from speechbrain.processing.features import InputNormalization

from asvadv.attacks import PGD
from asvadv.brains import AdversarialBrain
from asvadv.data import DataDir
from asvadv.data.datasets import make_dataset

class SpeakerBrain(AdversarialBrain):  # was speechbrain.Brain
    def compute_forward(self, batch, stage):
        wavs, lens = batch.to(self.device).sig
        feats = self.modules.norm(self.modules.fbank(wavs), lens)
        return self.modules.classifier(self.modules.xvector(feats, lens))

    def compute_objectives(self, predictions, batch, stage):
        return nll_loss(predictions, batch.spk_id_encoded.data)

train, test = DataDir.read(sys.argv[1]), DataDir.read(sys.argv[2])
modules = {"fbank": Fbank(), "norm": InputNormalization(), "xvector": Xvector(in_channels=40)}
modules["classifier"] = Classifier([None, None, 512], out_neurons=len(train.speakers))
hparams = {"adversary": PGD(eps=0.002, steps=10), "clean_epochs": 1}  # the only new settings
brain = SpeakerBrain(modules, torch.optim.Adam, hparams)
loader = {"batch_size": 6, "shuffle": True, "drop_last": True}
brain.fit(range(1, 4), make_dataset(train), train_loader_kwargs=loader)
test_set = make_dataset(test, train.speakers)
print("clean loss", brain.evaluate(test_set))
print("attacked loss", brain.evaluate(test_set, attack=PGD(eps=0.002, steps=20)))
