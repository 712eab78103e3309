"""Recognises, in the syntax of a job's code, what may change the outcome of a later import."""

from __future__ import annotations

import ast
import os
import pathlib
from collections.abc import Iterator
from typing import Any

# Functions that may run any code, or set any variable.
_UNKNOWABLE = {"exec", "exec_module", "load_module", "run_module", "run_path", "addsitedir"}
_UNKNOWABLE |= {"load_dotenv", "read_env", "putenv", "unsetenv", "patch_all", "monkey_patch"}
_READERS = {"get", "copy", "items", "keys", "values", "index", "count"}
# Functions that leave their arguments as they are.
_PURE = {"dict", "list", "set", "print", "sorted", "str", "len"}
# All that may appear in a path which is worked out without running the job.
_PATH_NAMES = {"os": os, "pathlib": pathlib, "Path": pathlib.Path, "str": str, "osp": os.path}
_PATH_ATTRIBUTES = {"path", "Path", "join", "dirname", "abspath", "realpath", "normpath", "pardir"}
_PATH_ATTRIBUTES |= {"parent", "parents", "resolve", "absolute", "joinpath", "as_posix", "sep"}


def name_of(node: ast.AST | None) -> str:
    """The last name of `f` or `module.f`."""
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def text_of(node: ast.AST | None) -> str | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def is_environ(node: ast.AST) -> bool:
    return name_of(node) in ("environ", "environb")


def is_import_state(node: ast.AST) -> bool:
    """Whether it is `sys.path` or one of its relatives."""
    of_sys = isinstance(node, ast.Attribute) and name_of(node.value).lstrip("_") == "sys"
    return of_sys and name_of(node) in ("path", "modules", "meta_path", "path_hooks")


def hides_effects(node: ast.AST) -> bool:
    """Whether it calls such a function, or gives a name to something that is recognised by name."""
    if isinstance(node, ast.ImportFrom) and node.module == "sys":
        return any(it.name in ("path", "modules", "meta_path", "*") for it in node.names)
    if isinstance(node, ast.alias):
        watched = node.name in ("sys", "environ", "import_module", *_UNKNOWABLE)
        return watched and (node.asname or node.name).lstrip("_") != node.name
    return isinstance(node, ast.Call) and name_of(node.func) in _UNKNOWABLE


def read_only_children(node: ast.AST) -> Iterator[ast.AST | None]:
    """The children that the node is sure to leave unchanged, if they are a dict or a list."""
    if isinstance(node, (ast.Subscript, ast.Attribute)) and isinstance(node.ctx, ast.Load):
        if isinstance(node, ast.Subscript) or node.attr in _READERS:
            yield node.value
    elif isinstance(node, (ast.Compare, ast.Dict, ast.FormattedValue, ast.BinOp)):
        yield from ast.iter_child_nodes(node)
    elif isinstance(node, (ast.For, ast.comprehension)):
        yield node.iter
    elif isinstance(node, ast.Call) and name_of(node.func) in _PURE:
        yield from node.args


def evaluate_path(node: ast.expr, names: dict[str, Any]) -> Any:
    """The value of an expression such as `Path(__file__).parent / "lib"`, or None for others."""
    scope = {**_PATH_NAMES, **names}
    for part in ast.walk(node):
        if isinstance(part, ast.Attribute) and part.attr not in _PATH_ATTRIBUTES:
            return None
        if isinstance(part, ast.Name) and scope.get(part.id) is None:
            return None
        if isinstance(part, ast.operator) and not isinstance(part, (ast.Add, ast.Div)):
            return None
    values, here = [], os.getcwd()
    try:
        # The working directory will be the site's, so the value must not depend on it.
        for folder in (os.sep, here):
            os.chdir(folder)
            values.append(eval(compile(ast.Expression(node), "<path>", "eval"), scope))
    except Exception:
        os.chdir(here)
        return None
    is_path = isinstance(values[0], (str, pathlib.PurePath))
    return values[0] if is_path and values[0] == values[1] else None
