"""Makes one import ahead of the commands, and finds out whether their processes can share it."""

from __future__ import annotations

import contextlib
import os
import random
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any

from _covey import reaper, seeds
from _covey.fork_server.libraries import file_of, is_library, is_own
from _covey.fork_server.scan import Step

# What native code reads cannot be seen. These variables are known to be read only after an import.
_READ_AFTER_IMPORT = (
    *("CUDA_", "CUBLAS_WORKSPACE_CONFIG", "NCCL_", "MASTER_ADDR", "MASTER_PORT"),
    *("PYTHON", "PL_", "WANDB_", "MLFLOW_", "TOKENIZERS_PARALLELISM"),
)

# What the imports so far have done that each command must do again, or see.
printed = bytearray()
changed_env: dict[str, str | None] = {}
unseeded: dict[int, random.Random] = {}


class Unsafe(Exception):
    """Its message completes "The import ..."."""


@contextlib.contextmanager
def _observing(owner: Any, name: str, see: Callable[..., object]) -> Iterator[None]:
    """Calls `see` with the arguments of each call of a function."""
    original = getattr(owner, name)

    def observed(*args: Any, **kwargs: Any) -> Any:
        see(*args, **kwargs)
        return original(*args, **kwargs)

    setattr(owner, name, observed)
    try:
        yield
    finally:
        if getattr(owner, name) is observed:
            setattr(owner, name, original)


def _note_seed(generator: random.Random, a: object = None, version: int = 2) -> None:
    if a is None:
        unseeded[id(generator)] = generator
    else:
        unseeded.pop(id(generator), None)


def _draws() -> list[object]:
    """A sample of the state of each generator that Covey seeds."""
    draws: list[object] = [random.random()]
    if numpy := sys.modules.get("numpy.random"):
        draws += [numpy.random(), numpy.default_rng().random()]
    if (torch := sys.modules.get("torch")) and hasattr(torch, "get_rng_state"):
        draws.append(torch.get_rng_state().tolist())
    return draws


def _check_generators() -> None:
    """They must be as Covey has seeded them, and must still follow its seeds."""
    found = _draws()
    seeds.reseed(1)
    others = _draws()
    seeds.reseed(0)
    if found != _draws() or any(a == b for a, b in zip(found, others)):
        raise Unsafe("draws random numbers, or seeds them")


def _open_files() -> set[str]:
    names = (f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd"))
    return {f"{name} {os.readlink(name)}" for name in names if os.path.lexists(name)}


def _check_process(files: set[str]) -> None:
    # OpenBLAS starts threads, but ends them before a fork and starts them again when needed.
    os.waitpid(os.fork() or os._exit(0), 0)
    if len(os.listdir("/proc/self/task")) > 1:
        raise Unsafe("starts a thread")
    # CUDA keeps its devices open.
    if _open_files() != files:
        raise Unsafe("keeps a file or a device open")
    if reaper.has_children():
        raise Unsafe("starts a process")


def _check_modules(modules: set[str], folder: str) -> None:
    if os.getcwd() != folder or os.listdir():
        raise Unsafe("changes the working directory, or writes to it")
    for module in modules:
        file = file_of(module)
        if is_own(file):
            raise Unsafe(f"runs {file}, which is not installed")
        values = object.__getattribute__(sys.modules[module], "__dict__") if file else {}
        for name, value in list(values.items()):
            is_path = type(value) is str or type(value).__name__ == "PosixPath"
            # PyTorch only names the folder for its debugging output.
            if is_path and is_library(file) and folder in str(value) and "debug" not in name:
                raise Unsafe(f"keeps the working directory, as {module}.{name}")
            if type(value) is tempfile.TemporaryDirectory and not module.startswith("torch."):
                raise Unsafe(f"keeps a temporary folder, as {module}.{name}")


def _check_variables(step: Step, before: dict[str, str], read: set[str], native: bool) -> None:
    for name, value in sorted(step.uncertain, key=str):
        may_read = name in read or (native and not name.startswith(_READ_AFTER_IMPORT))
        if may_read and (value is None or value != before.get(name)):
            raise Unsafe(f"may read {name}, which the job sets as it runs")


@contextlib.contextmanager
def _keeping_output() -> Iterator[None]:
    with tempfile.TemporaryFile() as output, open(os.devnull, "wb") as nowhere:
        for descriptor in (1, 2):
            os.dup2(output.fileno(), descriptor)
        yield
        for descriptor in (1, 2):
            os.dup2(nowhere.fileno(), descriptor)
        output.seek(0)
        printed.extend(output.read())


def _refuse_entropy(*_: object) -> None:
    raise Unsafe("makes a NumPy generator without a seed")


def preload(step: Step) -> None:
    """After it has raised `Unsafe`, this process must not be forked for a command."""
    os.environ.update(step.env)
    seeds.reseed(0)
    reaper.adopt_orphans()
    env, modules, files, folder = dict(os.environ), set(sys.modules), _open_files(), os.getcwd()
    read: set[str] = set()
    try:
        with _keeping_output(), contextlib.ExitStack() as observers:
            watch = observers.enter_context
            watch(_observing(type(os.environ), "__getitem__", lambda _, name: read.add(name)))
            watch(_observing(random.Random, "seed", _note_seed))
            if bits := sys.modules.get("numpy.random.bit_generator"):
                watch(_observing(bits, "randbits", _refuse_entropy))
            __import__(step.module, fromlist=step.names)
    except Unsafe:
        raise
    except BaseException as error:
        raise Unsafe(f"raises {type(error).__name__}") from None
    added = set(sys.modules) - modules
    native = any(
        is_library(it) and it.endswith(tuple(EXTENSION_SUFFIXES)) for it in map(file_of, added)
    )
    _check_variables(step, env, read, native)
    _check_generators()
    _check_process(files)
    _check_modules(added, folder)
    for name in {*env, *os.environ} - {seeds.VARIABLE}:
        if env.get(name) != os.environ.get(name):
            changed_env[name] = os.environ.get(name)
