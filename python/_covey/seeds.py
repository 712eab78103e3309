"""Seeds Python's, NumPy's and PyTorch's generators at start-up and again for each task.

A script that stays alive and one that restarts then draw the same numbers. A generator that the
script has seeded itself is left alone from then on.
"""

from __future__ import annotations

import contextlib
import functools
import os
import random
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from _covey import imports
from _covey.imports import when_imported

VARIABLE = "COVEY_SEED"
# Generators cannot be referred to weakly, so only this many are kept for reseeding.
_MOST_KEPT = 64

_seed = 0
_children = 0
_starting = True
_reseeders: list[Callable[[], None]] = []


def _seed_for(library: str) -> int:
    """Both Python and NumPy use the Mersenne Twister, so one seed must not serve both."""
    return random.Random(f"{_seed}/{library}/{os.environ.get('RANK', '0')}").getrandbits(32)


def _follow(reseeder: Callable[[], None]) -> None:
    _reseeders.append(reseeder)
    reseeder()


def _manage_global(module: Any) -> None:
    """For `random` and `numpy.random`, whose state does not tell who seeded it."""
    seed = module.seed
    taken = False

    @functools.wraps(seed)
    def seed_by_script(*args: Any, **kwargs: Any) -> None:
        nonlocal taken
        taken = True
        seed(*args, **kwargs)

    # Pickle finds a function by these, as when it is a data loader's `worker_init_fn`.
    seed_by_script.__module__, seed_by_script.__qualname__ = module.__name__, "seed"
    module.seed = seed_by_script
    _follow(lambda: None if taken else seed(_seed_for(module.__name__)))


def _loads_scipy_stats() -> bool:
    """It draws examples for its docstrings. They must not shift the script's numbers."""
    spec = getattr(sys.modules.get("scipy.stats"), "__spec__", None)
    return bool(getattr(spec, "_initializing", False))


def _manage_default_rng(module: Any) -> None:
    """Without a seed, `default_rng()` would ask the operating system for one."""
    create = module.default_rng
    entropy = random.Random()
    from_start: list[Any] = []

    @functools.wraps(create)
    def default_rng(seed: Any = None) -> Any:
        if seed is None and _loads_scipy_stats():
            return create(0)
        generator = create(entropy.getrandbits(128) if seed is None else seed)
        if seed is None and _starting and len(from_start) < _MOST_KEPT:
            from_start.append(generator)
        return generator

    def reseed() -> None:
        entropy.seed(_seed_for("default_rng"))
        for generator in from_start:
            generator.bit_generator.state = create(entropy.getrandbits(128)).bit_generator.state

    module.default_rng = default_rng
    _follow(reseed)


def _manage_numpy(module: ModuleType) -> None:
    _manage_global(module)
    _manage_default_rng(module)


def _manage_torch(torch: ModuleType) -> None:
    # The seed is part of the state, so code that seeds and then restores it does not count.
    ours = torch.initial_seed()

    def reseed() -> None:
        nonlocal ours
        if torch.initial_seed() == ours:
            ours = _seed_for("torch")
            torch.manual_seed(ours)

    _follow(reseed)


def _count_child() -> None:
    global _children
    _children += 1


def _child_seed() -> int:
    return _seed_for(f"{_children}")


class _SeedOnArrival:
    """Seeds the process that unpickles it."""

    def __reduce__(self) -> tuple[Any, ...]:
        _count_child()
        return _start_with, (_child_seed(),)


def _manage_spawning(module: Any) -> None:
    """A child that is not forked reads this data first, before it imports the script."""
    prepare = module.get_preparation_data

    @functools.wraps(prepare)
    def get_preparation_data(*args: Any, **kwargs: Any) -> Any:
        finds_covey = imports.folder in os.environ.get("PYTHONPATH", "").split(os.pathsep)
        return {**prepare(*args, **kwargs), "covey": _SeedOnArrival() if finds_covey else None}

    module.get_preparation_data = get_preparation_data


@contextlib.contextmanager
def _keeping_state() -> Iterator[None]:
    state = random.getstate()
    yield
    random.setstate(state)


def _manage_all() -> None:
    _manage_global(random)
    # It draws an id as it loads, which in a forked client has happened already.
    imports.while_importing("nvflare.fuel.f3.streaming.stream_utils", _keeping_state)
    when_imported("numpy.random", _manage_numpy)
    when_imported("torch", _manage_torch)
    # Each child, such as a data loader's worker, needs numbers of its own.
    os.register_at_fork(before=_count_child, after_in_child=lambda: reseed(_child_seed()))
    for spawner in ("multiprocessing.spawn", "joblib.externals.loky.backend.spawn"):
        when_imported(spawner, _manage_spawning)


def _start_with(seed: int) -> None:
    if not _reseeders:
        _manage_all()
    reseed(seed)


def _forget_variable() -> None:
    os.environ.pop(VARIABLE, None)


def start() -> None:
    """Does nothing in a program that the script has started: those must not all draw alike."""
    global _starting
    if VARIABLE not in os.environ:
        return
    _start_with(int(os.environ[VARIABLE]))
    _starting = True
    # A launcher such as torchrun passes the seed on. The script is the one to import the API.
    when_imported("nvflare", lambda _: _forget_variable())


def reseed(seed: int) -> None:
    global _seed, _children, _starting
    _seed, _children, _starting = seed, 0, False
    for reseeder in _reseeders:
        reseeder()
