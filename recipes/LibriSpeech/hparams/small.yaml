# Real speech in about an hour on 2 cores. The caps and the fixed epoch keep that true of any subset.
subset: test-clean  # downloaded when there is no --data-root
max_speakers: 40
max_test_minutes: 12
data:
  subset: null  # take whatever lies under --data-root

# Chosen with --dev_share, so without the test set.
epochs: 48
clean_epochs: 12
short_crop_epochs: 34
crops_per_epoch: 768
crop_seconds: 3.0
batch_size: 24
lr: 0.006
optimizer: !name:asvadv.brains.Muon  # it needs far fewer steps than SGD or Adam
  lr: !ref <lr>
  weight_decay: 0.05
lr_scheduler: !name:torch.optim.lr_scheduler.PolynomialLR
  total_iters: !ref <epochs>
  power: 0.7
systems:
  robust: {epochs: 30, clean_epochs: 4, short_crop_epochs: 21}

budget_sweep:
  budgets: [0.001, 0.002, 0.005, 0.01]
