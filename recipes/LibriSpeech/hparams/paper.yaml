# The paper's data, model and schedule are those of base.yaml. They need a GPU.
