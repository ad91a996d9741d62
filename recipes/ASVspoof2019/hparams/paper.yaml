# The paper's data, models and attack are those of base.yaml. They need a GPU.
