# The paper's models, attack and schedules are those of base.yaml. They need a GPU.
# It trains on VoxCeleb2: add that with --hparams "--extra_train_root DIR".
