"""The networks of steady_models.py in JAX, with the same names for their tensors.

Images are [batch, height, width, channels], kernels [height, width, in, out], and matrices
[in, out].
"""

from collections.abc import Callable
from functools import reduce
from itertools import product

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import relu, relu6, sigmoid

Tensors = dict[str, Array]


class Layers:
    """Applies layers by name, and collects the batch norms' new running statistics."""

    def __init__(self, weights: Tensors) -> None:
        self.weights = weights
        self.statistics: Tensors = {}

    def has(self, name: str) -> bool:
        return f"{name}.weight" in self.weights

    def linear(self, name: str, x: Array) -> Array:
        return x @ self.weights[f"{name}.weight"] + self.weights[f"{name}.bias"]

    def conv(self, name: str, x: Array, stride: int = 1, padded: bool = True) -> Array:
        """As a product with shifted copies of `x`. XLA's own is ten times slower inside `scan`."""
        kernel = self.weights[f"{name}.weight"]
        size, _, inputs, outputs = kernel.shape
        side, pad = x.shape[1], size // 2 * padded
        span = (side + 2 * pad - size) // stride * stride + 1
        # On small images, the kernel's outer taps meet only padding.
        first, end = max(0, pad - span + 1), min(size, pad + side)
        kernel = kernel[first:end, first:end].reshape(-1, outputs)
        x = jnp.pad(x, ((0, 0), (pad, pad), (pad, pad), (0, 0)))
        taps = [
            x[:, i : i + span : stride, j : j + span : stride]
            for i, j in product(range(first, end), repeat=2)
        ]
        if inputs < x.shape[-1]:  # Depthwise.
            y = reduce(jnp.add, map(jnp.multiply, taps, kernel))
        else:
            y = jnp.concatenate(taps, axis=-1) @ kernel
        return y + self.weights.get(f"{name}.bias", 0)

    def norm(self, name: str, x: Array) -> Array:
        mean, variance = x.mean((0, 1, 2)), x.var((0, 1, 2))
        count = x.size // x.shape[-1]
        for key, value in (("mean", mean), ("var", variance * count / (count - 1))):
            running = f"{name}.running_{key}"
            self.statistics[running] = 0.9 * self.weights[running] + 0.1 * value
        scale = self.weights[f"{name}.weight"] * lax.rsqrt(variance + 1e-5)
        return (x - mean) * scale + self.weights[f"{name}.bias"]

    def conv_norm(self, name: str, x: Array, stride: int = 1) -> Array:
        return self.norm(f"{name}.1", self.conv(f"{name}.0", x, stride))


def dense(layers: Layers, x: Array) -> Array:
    for i in range(len(layers.weights) // 2):
        x = layers.linear(f"layers.{i}", relu(x) if i else x)
    return x


def cnn(layers: Layers, x: Array) -> Array:
    for name in ("conv1", "conv2"):
        x = layers.conv(name, x, padded=False)
        batch, side, _, channels = x.shape
        x = relu(x.reshape(batch, side // 2, 2, side // 2, 2, channels).max((2, 4)))
    x = x.transpose(0, 3, 1, 2).reshape(len(x), -1)
    return layers.linear("fc2", relu(layers.linear("fc1", x)))


def resnet(layers: Layers, x: Array) -> Array:
    def conv(name: str, x: Array, stride: int = 1) -> Array:
        # Outside `scan`, XLA's own convolution is the faster one on all but the smallest images.
        if x.shape[1] <= 4:
            return layers.conv(name, x, stride)
        kernel, axes = layers.weights[f"{name}.weight"], ("NHWC", "HWIO", "NHWC")
        return lax.conv_general_dilated(
            x, kernel, (stride, stride), ((1, 1), (1, 1)), dimension_numbers=axes
        )

    x = relu(layers.norm("bn1", layers.conv("conv1", x, 2)))
    pad = ((0, 0), (1, 1), (1, 1), (0, 0))
    x = lax.reduce_window(x, -jnp.inf, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), pad)
    for block in (f"layer{stage}.{i}" for stage in range(1, 5) for i in range(2)):
        stride = 2 if layers.has(f"{block}.downsample.0") else 1
        y = relu(layers.norm(f"{block}.bn1", conv(f"{block}.conv1", x, stride)))
        y = layers.norm(f"{block}.bn2", conv(f"{block}.conv2", y))
        x = relu(y + (layers.conv_norm(f"{block}.downsample", x, 2) if stride == 2 else x))
    return layers.linear("fc", x.mean((1, 2)))


def mobilenet(layers: Layers, x: Array) -> Array:
    x = relu6(layers.conv_norm("features.0", x, 2))
    for i in range(1, 18):
        block = f"features.{i}.conv"
        # The first block does not widen its input.
        at = int(i > 1)
        y = relu6(layers.conv_norm(f"{block}.0", x)) if at else x
        y = relu6(layers.conv_norm(f"{block}.{at}", y, 2 if i in (2, 4, 7, 14) else 1))
        y = layers.norm(f"{block}.{at + 2}", layers.conv(f"{block}.{at + 1}", y))
        x = x + y if x.shape == y.shape else y
    return layers.linear("classifier.1", relu6(layers.conv_norm("features.18", x)).mean((1, 2)))


def lstm_layer(w: Tensors, layer: int, x: Array) -> Array:
    """Takes and gives [time, batch, features]."""
    recurrent = w[f"lstm.weight_hh_l{layer}"]

    def cell(state: tuple[Array, Array], gates: Array) -> tuple[tuple[Array, Array], Array]:
        h, c = state
        i, f, g, o = jnp.split(gates + h @ recurrent, 4, axis=1)
        c = sigmoid(f) * c + sigmoid(i) * jnp.tanh(g)
        h = sigmoid(o) * jnp.tanh(c)
        return (h, c), h

    bias = w[f"lstm.bias_ih_l{layer}"] + w[f"lstm.bias_hh_l{layer}"]
    zeros = jnp.zeros((x.shape[1], len(recurrent)))
    return lax.scan(cell, (zeros, zeros), x @ w[f"lstm.weight_ih_l{layer}"] + bias)[1]


def lstm(layers: Layers, characters: Array) -> Array:
    x = layers.weights["embedding.weight"].T[characters.T]
    for layer in range(2):
        x = lstm_layer(layers.weights, layer, x)
    return layers.linear("fc", x[-1])


NETWORKS: dict[str, Callable[[Layers, Array], Array]] = {
    "logistic": dense,
    "mlp": dense,
    "cnn": cnn,
    "resnet": resnet,
    "mobilenet": mobilenet,
    "lstm": lstm,
}
