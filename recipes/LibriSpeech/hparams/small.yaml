# Real speech in about an hour on 2 cores. The caps and the fixed epoch keep that true of any subset.
subset: test-clean  # downloaded when there is no --data-root
max_speakers: 40
max_test_minutes: 12
data:
  subset: null  # take whatever lies under --data-root

epochs: 24
clean_epochs: 4
crops_per_epoch: 1024
crop_seconds: 1.0
batch_size: 32
lr: 0.003
optimizer: !name:torch.optim.AdamW
  lr: !ref <lr>
lr_scheduler: !name:torch.optim.lr_scheduler.CosineAnnealingLR
  T_max: !ref <epochs>
