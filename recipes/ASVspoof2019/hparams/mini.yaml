# Every stage on synthetic voices, in minutes and with no network.
corpus: !name:asvadv.steps.prepare.asvspoof2019.synthesize
  track: !ref <track>
  utterances: 24
  seconds: 0.4
  seed: !ref <seed>
frames: 32

model: {channels: [8, 8, 16, 16]}
robust_network: {channels: 16, cepstra: 6, jitter: 0.0}
floor_eps_lsb: 16  # these spoofs differ only in their faint hiss
systems:
  robust: {train: {waveform_seconds: 0.4}}
vgg: {width: 4, hidden: 16, dropout: 0.0}
clean_epochs: 6
adversarial_epochs: 6
ramp_epochs: 2
examples_per_epoch: 80
batch_size: 8
lr: 0.01
optimizer: !name:asvadv.brains.Muon
  lr: !ref <lr>
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>
ensemble: {steps: 4, restarts: 0, queries: 4}
