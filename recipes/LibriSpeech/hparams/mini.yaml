# Every stage on synthetic voices, in minutes and with no network.
corpus: !name:asvadv.steps.librispeech.synthesize
  speakers: 6
  utterances: 20
  seconds: 0.7
  seed: !ref <seed>
test_share: 0.2
data:
  subset: null

epochs: 6
clean_epochs: 2
crops_per_epoch: 192
crop_seconds: 0.4
batch_size: 16
lr: 0.003
optimizer: !name:torch.optim.AdamW
  lr: !ref <lr>
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>

test_batch_size: 24
sweep_steps: 20
iteration_sweep:
  steps: [1, 2, 5, 10, 20]
