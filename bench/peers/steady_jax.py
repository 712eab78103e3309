"""JAX's training for steady_rounds.py. Each network runs in the fastest form that was found."""

from collections.abc import Iterator
from functools import partial, reduce

import jax
import jax.numpy as jnp
import steady_rounds as rounds
from exchange import SETTINGS
from jax import Array, lax
from steady_jax_models import NETWORKS, Layers, Tensors

AXES = {2: (1, 0), 4: (2, 3, 1, 0)}

NETWORK = SETTINGS["network"]
#: How many clients `vmap` trains at once.
TOGETHER = 50 if NETWORK == "logistic" else 1
UNROLL_STEPS = NETWORK == "mlp"
#: Otherwise Python loops over the clients and steps.
SCAN = NETWORK != "resnet"

Data = tuple[Array, Array]


def step(data: Data, weights: Tensors, rows: Array) -> Tensors:
    x, y = (it[rows] for it in data)

    def loss(weights: Tensors) -> tuple[Array, Tensors]:
        layers = Layers(weights)
        logits = NETWORKS[NETWORK](layers, x)
        chosen = jax.nn.log_softmax(logits) * jax.nn.one_hot(y, logits.shape[1])
        return -chosen.sum() / len(y), layers.statistics

    gradient, statistics = jax.grad(loss, has_aux=True)(weights)
    stepped = {name: it - SETTINGS["lr"] * gradient[name] for name, it in weights.items()}
    return {**stepped, **statistics}


def add(total: Tensors, weights: Tensors) -> Tensors:
    return {name: it + weights[name] for name, it in total.items()}


copy = jax.jit(partial(jax.tree.map, jnp.copy))
step_in_place = jax.jit(step, donate_argnames="weights")
add_in_place = jax.jit(add, donate_argnames="total")


def loop_over_clients(data: Data, model: Tensors, clients: Array) -> Tensors:
    trained = (reduce(partial(step_in_place, data), steps, copy(model)) for steps in clients)
    total: Tensors = reduce(add_in_place, trained)
    return total


def scan_over_clients(data: Data, model: Tensors, clients: Array) -> Tensors:
    def train_client(steps: Array) -> Tensors:
        trained: Tensors = lax.scan(
            lambda weights, rows: (step(data, weights, rows), None),
            model,
            steps,
            unroll=UNROLL_STEPS,
        )[0]
        return trained

    def add_group(total: Tensors, group: Array) -> tuple[Tensors, None]:
        if len(group) == 1:
            return add(total, train_client(group[0])), None
        trained = jax.vmap(train_client)(group)
        return add(total, {name: it.sum(0) for name, it in trained.items()}), None

    groups = clients.reshape(-1, min(TOGETHER, len(clients)), *clients.shape[1:])
    total: Tensors = lax.scan(add_group, jax.tree.map(jnp.zeros_like, model), groups)[0]
    return total


def train(
    x: rounds.Array,
    y: rounds.Array,
    order: rounds.Array,
    model: rounds.Weights,
    total: rounds.Weights,
) -> Iterator[None]:
    # On one core, handing the work to another thread only costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    data = jax.device_put((x.transpose(0, 2, 3, 1) if x.ndim == 4 else x, y))
    train_clients = jax.jit(scan_over_clients) if SCAN else loop_over_clients
    for clients in order:
        for name, it in train_clients(data, model, clients).items():
            total[name][...] = it
        yield
