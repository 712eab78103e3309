"""Writes model.onnx and data.npz of a steady workload.

Usage: python steady_inputs.py FOLDER NETWORK SAMPLES
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from steady_models import CHARACTERS, CLASSES, NETWORKS

Samples = tuple[NDArray[Any], NDArray[Any]]

#: Few, so that Covey's test after each round takes next to no time.
TEST_SAMPLES = 10
SEQUENCE = 80
SHAPES = {
    "logistic": (60,),
    "mlp": (784,),
    "cnn": (1, 28, 28),
    "resnet": (3, 32, 32),
    "mobilenet": (3, 32, 32),
}


def noisy_patterns(random: np.random.Generator, count: int, shape: tuple[int, ...]) -> Samples:
    """Each sample is its class's pattern under noise that is twice as strong."""
    patterns = random.standard_normal((CLASSES, *shape), dtype=np.float32)
    labels = random.integers(CLASSES, size=count)
    return random.standard_normal((count, *shape), dtype=np.float32) + patterns[labels] / 2, labels


def texts(random: np.random.Generator, count: int) -> Samples:
    """Four times in five, a character is the usual successor of the one before it."""
    successor = random.permutation(CHARACTERS)
    text = random.integers(CHARACTERS, size=(count, SEQUENCE + 1))
    for i in range(SEQUENCE):
        usual = random.random(count) < 0.8
        text[usual, i + 1] = successor[text[usual, i]]
    return text[:, :-1], text[:, -1]


def write_inputs(folder: Path, network: str, samples: int) -> None:
    random, count = np.random.default_rng(0), samples + TEST_SAMPLES
    if network == "lstm":
        x, y = texts(random, count)
    else:
        x, y = noisy_patterns(random, count, SHAPES[network])
    folder.mkdir(parents=True, exist_ok=True)
    (x_train, x_test), (y_train, y_test) = (np.split(it, [samples]) for it in (x, y))
    np.savez(folder / "data.npz", x_train=x_train, y_train=y_train, x_test=x_test, y_test=y_test)

    torch.manual_seed(0)
    program = torch.onnx.export(
        NETWORKS[network]().train(),
        (torch.tensor(x[:2]),),
        dynamic_shapes=({0: "batch"},),
        optimize=False,
        verbose=False,
    )
    assert program is not None
    program.save(folder / "model.onnx", external_data=False)


if __name__ == "__main__":
    write_inputs(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
