# Every stage on synthetic voices, in minutes and with no network.
corpus: !name:asvadv.steps.prepare.librispeech.synthesize
  speakers: 5
  utterances: 20
  seconds: 0.45
  seed: !ref <seed>
test_share: 0.2
data:
  subset: null

epochs: 6
clean_epochs: 3
crops_per_epoch: 144
crop_seconds: 0.35
batch_size: 12
lr: 0.01
optimizer: !name:asvadv.brains.Muon
  lr: !ref <lr>
lr_scheduler: !name:torch.optim.lr_scheduler.PolynomialLR
  total_iters: !ref <epochs>
  power: 0.7
robust_network: {front_end: {hop_samples: 160}}  # or the utterances are too short

ensemble: {steps: 10, restarts: 0, rivals: 1, queries: 20}
test_batch_size: 20
sweep_steps: 20
budget_sweep:
  budgets: [0.001, 0.002, 0.005, 0.01]
iteration_sweep:
  steps: [1, 2, 5, 10, 20]
