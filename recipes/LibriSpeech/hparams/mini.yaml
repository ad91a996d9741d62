# Every stage on synthetic voices, in minutes and with no network.
corpus: !name:asvadv.steps.librispeech.synthesize
  speakers: 4
  utterances: 20
  seconds: 0.5
  seed: !ref <seed>
test_share: 0.25
data:
  subset: null

epochs: 4
clean_epochs: 1
crops_per_epoch: 132
crop_seconds: 0.3
batch_size: 12
lr: 0.01
optimizer: !name:asvadv.brains.Muon
  lr: !ref <lr>
lr_scheduler: !name:torch.optim.lr_scheduler.PolynomialLR
  total_iters: !ref <epochs>
  power: 0.7

test_batch_size: 20
sweep_steps: 20
budget_sweep:
  budgets: [0.001, 0.002, 0.005, 0.01]
iteration_sweep:
  steps: [1, 2, 5, 10, 20]
