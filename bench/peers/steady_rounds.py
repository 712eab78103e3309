"""FedAvg on two cores, for the steady workloads. The argument names the module that trains.

Two processes, each pinned to a core, train half of the clients each and add up their weights.
After each round they exchange the sums through shared memory. All clients have equally many
samples, so the plain mean is FedAvg's.
"""

import mmap
import os
import sys
from collections.abc import Iterator
from importlib import import_module
from multiprocessing import get_context
from multiprocessing.connection import wait
from multiprocessing.synchronize import Barrier
from pathlib import Path
from time import perf_counter
from typing import Any, Protocol, cast

import numpy as np
from exchange import SETTINGS, report
from numpy.typing import NDArray

Array = NDArray[Any]
Weights = dict[str, Array]

#: Each tensor starts at a multiple of 64 bytes, so that the libraries can use it where it is.
ALIGNMENT = 16


class Peer(Protocol):
    """A module that trains."""

    #: By a tensor's rank, the order in which its axes are stored, if it is not PyTorch's.
    AXES: dict[int, tuple[int, ...]]

    def train(
        self, x: Array, y: Array, order: Array, model: Weights, total: Weights
    ) -> Iterator[None]:
        """Yields after each round, with the sum of its clients' new weights in `total`.

        `order` has the rows of `x` and `y` by round, client, step and place in the batch.
        Each client starts from `model`, which changes between rounds.
        """


def padded_size(tensor: Array) -> int:
    return -(-tensor.size // ALIGNMENT) * ALIGNMENT


def views(flat: Array, like: Weights) -> Weights:
    """Tensors of the same shapes as those of `like`, in the memory of `flat`."""
    starts = np.cumsum([0, *map(padded_size, like.values())])
    return {
        name: flat[start : start + it.size].reshape(it.shape)
        for start, (name, it) in zip(starts, like.items(), strict=False)
    }


def run_half(rank: int, first: Weights, shared: Array, barrier: Barrier) -> None:
    # Libraries size their thread pools as they load, so the process is pinned before that.
    os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[rank]})
    peer = cast(Peer, import_module(sys.argv[1]))
    with np.load(SETTINGS["data"]) as data:
        x, y = data["x_train"], data["y_train"]
    with np.load(SETTINGS["order"]) as batches:
        order = batches["order"]
    axes = {name: peer.AXES.get(it.ndim, range(it.ndim)) for name, it in first.items()}
    stored = {name: it.transpose(axes[name]) for name, it in first.items()}
    model, total = views(shared[0], stored), views(shared[1 + rank], stored)
    if rank == 0:
        for name, it in stored.items():
            model[name][...] = it
    mean, *sums = np.split(shared, 2, axis=1)[rank]

    round_ends = []
    barrier.wait()
    for _ in peer.train(x, y, np.split(order, 2, axis=1)[rank], model, total):
        barrier.wait()
        np.add(sums[0], sums[1], out=mean)
        mean /= order.shape[1]
        barrier.wait()
        round_ends.append(perf_counter())

    if rank == 0:
        last: dict[str, Any] = {
            name: np.ascontiguousarray(it.transpose(np.argsort(axes[name])))
            for name, it in model.items()
        }
        np.savez(Path(SETTINGS["trained"]), **last)
        report(roundEnds=round_ends)


def main() -> None:
    with np.load(SETTINGS["weights"]) as weights:
        first = dict(weights)
    size = sum(map(padded_size, first.values()))
    # The model, and each process's sum.
    shared = np.frombuffer(mmap.mmap(-1, 3 * 4 * size), np.float32).reshape(3, size)
    context = get_context("fork")
    barrier = context.Barrier(2)
    halves = [
        context.Process(target=run_half, args=(rank, first, shared, barrier), daemon=True)
        for rank in range(2)
    ]
    for half in halves:
        half.start()
    # If one fails, the other would wait at the barrier for ever.
    while running := [half.sentinel for half in halves if half.exitcode is None]:
        wait(running)
        if any(half.exitcode for half in halves):
            sys.exit(1)


if __name__ == "__main__":
    main()
