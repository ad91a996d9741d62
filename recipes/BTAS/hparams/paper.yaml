# The thesis's models are those of base.yaml. They need a GPU.
