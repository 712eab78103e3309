"""Reads a command's code, without running it, to find the imports that can be made ahead of it.

The code is followed through the job's own modules in the order in which it would run. A library may
read the environment as it is imported, so each import is noted with the variables that the code has
set by then. The scan stops at anything whose effect on later imports cannot be known.
"""

from __future__ import annotations

import ast
import enum
import os
import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from typing import Any, NamedTuple

from _covey.fork_server import effects
from _covey.fork_server.effects import name_of, text_of
from _covey.fork_server.libraries import is_library, is_own

_MOST_FILES = 500
_IS_MAIN = ("__name__ == '__main__'", "'__main__' == __name__")
# PyTorch imports this as the first optimizer is made, which takes as long as `import torch`.
_OPTIMIZERS_IMPORT = "torch._dynamo"


class Step(NamedTuple):
    """`import module`, or `from module import names`."""

    module: str
    names: tuple[str, ...] = ()
    # The variables that the code has set by then.
    env: tuple[tuple[str, str], ...] = ()
    # Those that it may have set, each with its value if that is known.
    uncertain: frozenset[tuple[str, str | None]] = frozenset()
    # Whether it happens at an unknown time, so that no other step can depend on it.
    late: bool = False


class Imports(NamedTuple):
    steps: tuple[Step, ...]
    # Any further import is like this step but for its module. None if the scan has stopped.
    further: Step | None
    # Why it has stopped.
    note: str = ""


class _Runs(enum.IntEnum):
    NOW = 0
    LATER = 1
    MAYBE = 2


class _Stop(Exception):
    pass


class _File(NamedTuple):
    path: str
    package: str
    is_script: bool
    # The paths that its variables hold.
    names: dict[str, Any]


class _Scan:
    def __init__(self, folders: list[str], env: dict[str, str]) -> None:
        self.folders = folders
        self.steps: list[Step] = []
        self._path = [*folders, *sys.path]
        self._path_is_known = True
        self._late: list[tuple[str, tuple[str, ...]]] = []
        self._has_untimed_import = False
        self._first_env = env
        self._env: dict[str, str] = {}
        self._uncertain: set[tuple[str, str | None]] = set()
        # Variables that are set for certain, but perhaps after a late import.
        self._uncertain_if_late: set[tuple[str, str | None]] = set()
        self._seen: dict[str, _Runs] = {}
        self._has_optimizer = False

    def finish(self) -> Imports:
        uncertain = frozenset(self._uncertain | self._uncertain_if_late)
        further = Step("", (), tuple(self._env.items()), uncertain, late=True)
        modules = [*(step.module for step in self.steps), *(module for module, _ in self._late)]
        if self._has_optimizer and any(it.partition(".")[0] == "torch" for it in modules):
            self._late.append((_OPTIMIZERS_IMPORT, ()))
        late = (further._replace(module=module, names=names) for module, names in self._late)
        return Imports(tuple(dict.fromkeys([*self.steps, *late])), further)

    def read(self, path: str, package: str, runs: _Runs, is_script: bool = False) -> None:
        if path in self._seen and self._seen[path] <= runs:
            return
        self._seen[path] = runs
        if len(self._seen) > _MOST_FILES:
            raise _Stop(f"the job imports more than {_MOST_FILES} modules of its own")
        try:
            with open(path, "rb") as source:
                tree = ast.parse(source.read())
            self._visit(tree, _File(path, package, is_script, {"__file__": path}), runs)
        except (OSError, SyntaxError, ValueError, RecursionError):
            raise _Stop(f"{path} cannot be read as Python") from None

    def _visit(self, node: ast.AST, file: _File, runs: _Runs) -> None:
        self._has_optimizer |= name_of(node) == "optim"
        if effects.hides_effects(node) or effects.is_environ(node) or effects.is_import_state(node):
            raise self._stop_at(node, file)
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            self._import(node, file, runs)
        elif isinstance(node, ast.If) and ast.unparse(node.test) in _IS_MAIN:
            for statement in node.body if file.is_script else node.orelse:
                self._visit(statement, file, runs)
        elif (rest := self._effect(node, file, runs)) is not None:
            for child in rest:
                self._visit(child, file, runs)
        else:
            self._children(node, file, runs)

    def _children(self, node: ast.AST, file: _File, runs: _Runs) -> None:
        if isinstance(
            node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.While, ast.For)
        ):
            runs = max(runs, _Runs.LATER)
        elif (
            isinstance(node, (ast.If, ast.IfExp, ast.BoolOp, ast.ExceptHandler))
            or type(node).__name__ == "Match"
        ):
            runs = _Runs.MAYBE
        only_read = list(effects.read_only_children(node))
        for child in ast.iter_child_nodes(node):
            is_state = effects.is_environ(child) or effects.is_import_state(child)
            if not (is_state and child in only_read):
                self._visit(child, file, runs)
            # After `try: import a`, the rest of the block may be skipped.
            if isinstance(node, ast.Try) and not isinstance(child, (ast.Import, ast.ImportFrom)):
                runs = max(runs, _Runs.LATER)

    def _stop_at(self, node: ast.AST | None, file: _File) -> _Stop:
        line = getattr(node, "lineno", 1)
        return _Stop(f"{file.path}, line {line} may change what later imports do")

    def _effect(self, node: ast.AST, file: _File, runs: _Runs) -> list[ast.expr] | None:
        """Notes what the node does, if that is understood, and gives the parts left to visit."""
        if isinstance(node, ast.Assign) and len(node.targets) == 1:
            target = node.targets[0]
            if isinstance(target, ast.Subscript) and effects.is_environ(target.value):
                self._set(target.slice, text_of(node.value), file, runs)
                return [node.value]
            if isinstance(target, ast.Name):
                known = runs == _Runs.NOW and effects.evaluate_path(node.value, file.names)
                file.names[target.id] = known or None
                return [node.value]
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            file.names[node.id] = None
        elif isinstance(node, ast.Call) and node.args:
            return node.args if self._call(node, file, runs) else None
        return None

    def _call(self, call: ast.Call, file: _File, runs: _Runs) -> bool:
        function, owner = name_of(call.func), getattr(call.func, "value", call)
        first, last = call.args[0], call.args[-1]
        if effects.is_environ(owner) and function == "setdefault":
            if self._value_of(text_of(first)) is None:
                self._set(first, text_of(last), file, runs)
        elif effects.is_environ(owner) and function == "update":
            if not isinstance(first, ast.Dict) or call.keywords:
                return False
            for key, value in zip(first.keys, first.values):
                self._set(key, text_of(value), file, runs)
        elif effects.is_environ(owner) and function == "pop":
            self._set(first, None, file, runs)
        elif effects.is_import_state(owner) and function in ("insert", "append"):
            if name_of(owner) != "path":
                return False
            self._add_folder(last, file, first=function == "insert")
        elif function in ("import_module", "__import__"):
            module = text_of(first)
            if not module or module.startswith("."):
                raise self._stop_at(call, file)
            self.require(module, (), runs)
        else:
            return False
        return True

    def _value_of(self, name: str | None) -> str | None:
        return {**self._first_env, **self._env}.get(name or "")

    def _set(self, key: ast.AST | None, value: str | None, file: _File, runs: _Runs) -> None:
        name = text_of(key)
        if not name:
            raise self._stop_at(key, file)
        if value is None or runs != _Runs.NOW:
            self._uncertain.add((name, value))
            return
        # An import whose time is not known may still see the old value.
        if self._has_untimed_import:
            self._uncertain.add((name, self._value_of(name)))
        elif self.steps:
            self._uncertain_if_late.add((name, self._value_of(name)))
        self._env[name] = value

    def _add_folder(self, node: ast.expr, file: _File, first: bool) -> None:
        folder = str(effects.evaluate_path(node, file.names))
        if os.path.isabs(folder) and not is_library(folder):
            self.folders.append(folder)
            self._path.insert(0 if first else len(self._path), folder)
        elif first:
            raise self._stop_at(node, file)
        else:
            self._path_is_known = False

    def _import(self, node: ast.Import | ast.ImportFrom, file: _File, runs: _Runs) -> None:
        if any(map(effects.hides_effects, node.names)):
            raise self._stop_at(node, file)
        names = tuple(alias.name for alias in node.names)
        if isinstance(node, ast.Import):
            for name in names:
                self.require(name, (), runs)
            return
        try:
            module = resolve_name("." * node.level + (node.module or ""), file.package)
        except ImportError:
            return
        self.require(module, names, runs)

    def require(self, module: str, names: tuple[str, ...], runs: _Runs) -> None:
        self._has_optimizer |= "optim" in (*module.split("."), *names)
        top = module.partition(".")[0]
        if top in sys.builtin_module_names or top == "__main__":
            return
        # An editable install is on no path, and has a finder of its own.
        spec = PathFinder.find_spec(top, self._path) or find_spec(top)
        if not spec:
            if not self._path_is_known:
                raise _Stop(f"the module {top} cannot be found without running the job")
            return
        places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
        if any(map(is_own, places)):
            self._read_own(spec, module, names, runs)
        elif any(map(is_library, places)):
            self._note_library(module, names, runs)

    def _note_library(self, module: str, names: tuple[str, ...], runs: _Runs) -> None:
        if runs == _Runs.NOW:
            env = tuple(self._env.items())
            self.steps.append(Step(module, names, env, frozenset(self._uncertain)))
            return
        self._has_untimed_import = True
        if runs == _Runs.LATER:
            self._late.append((module, names))

    def _read_own(self, top: ModuleSpec, module: str, names: tuple[str, ...], runs: _Runs) -> None:
        """Reads the module, its packages, and those of `names` that are modules."""

        def read(spec: ModuleSpec | None, name: str) -> list[str]:
            inner = list(spec.submodule_search_locations or ()) if spec else []
            if spec and spec.origin:
                self.read(spec.origin, name if inner else name.rpartition(".")[0], runs)
            return inner

        parts = module.split(".")
        inner = read(top, parts[0])
        for count, part in enumerate(parts[1:], 2):
            inner = read(PathFinder.find_spec(part, inner), ".".join(parts[:count]))
        for name in names:
            read(PathFinder.find_spec(name, inner), f"{module}.{name}")


def scan(
    script: str | None, modules: tuple[str, ...], custom: str, env: Iterable[tuple[str, str]]
) -> tuple[Imports, list[str]]:
    """What a command imports, and the job's folders that it imports from. `env` adds to ours."""
    beside_script = [os.path.dirname(os.path.realpath(script))] if script else []
    reader = _Scan([*beside_script, custom], {**os.environ, **dict(env)})
    try:
        if script:
            reader.read(script, "", _Runs.NOW, is_script=True)
        for module in modules:
            reader.require(module, (), _Runs.NOW)
    except _Stop as stop:
        return Imports(tuple(reader.steps), None, str(stop)), reader.folders
    return reader.finish(), reader.folders
