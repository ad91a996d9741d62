import warnings

import pytest
import torch


@pytest.fixture
def export(tmp_path):
    """Saves a module as ONNX. ``free`` lists, for each input by name, the axes of any size."""

    def save(model, examples, free, outputs=("y",), name="model.onnx", **metadata):
        onnx, path = pytest.importorskip("onnx"), tmp_path / name
        axes = {key: {axis: f"{key}_{axis}" for axis in own} for key, own in free.items()}
        names = {"input_names": list(free), "output_names": list(outputs), "dynamic_axes": axes}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            torch.onnx.export(model.eval(), examples, path, dynamo=False, **names)
        if metadata:
            onnx.helper.set_model_props(graph := onnx.load(path), metadata)
            onnx.save(graph, path)
        return path

    return save
