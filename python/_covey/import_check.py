"""Finds the imports of a job's code that cannot be met, without running any of it.

Usage: `python -m _covey.import_check JSON`, with the `scripts` and `modules` to check and the job's
`folders`. Only imports that are sure to run count, so a job that works is never refused.
"""

from __future__ import annotations

import ast
import json
import os
import re
import sys
from collections.abc import Iterable
from importlib.util import find_spec, resolve_name

from _covey import nvflare_modules
from _covey.imports import PROVIDES_NVFLARE

# After code like this, what can be imported is known only by running it.
_CHANGES_IMPORTS = re.compile(
    r"\bsys\.(path|modules|meta_path)\b|addsitedir|__path__|\bpip\b.{1,8}install"
)
_CATCHES_IMPORTS = re.compile(r"\b(ImportError|ModuleNotFoundError|Exception|BaseException)\b")
_IS_MAIN = ("__name__ == '__main__'", "'__main__' == __name__")
# The modules that pip knows by another name.
_PACKAGES = {
    "bs4": "beautifulsoup4",
    "cv2": "opencv-python",
    "PIL": "pillow",
    "skimage": "scikit-image",
    "sklearn": "scikit-learn",
    "yaml": "pyyaml",
}


def _parse(path: str | None) -> ast.Module | None:
    """None for a file that is no valid Python, which the run reports in Python's own words."""
    try:
        with open(path or "", "rb") as file:
            return ast.parse(file.read())
    except (OSError, SyntaxError, ValueError, RecursionError):
        return None


def _may_define(path: str | None, name: str) -> bool:
    tree = _parse(path)
    for node in ast.walk(tree) if tree else ():
        bound = getattr(node, "asname", None) or getattr(node, "name", getattr(node, "id", None))
        if bound in (name, "__getattr__"):
            return True
        if isinstance(node, ast.ImportFrom) and node.names[0].name == "*":
            starred = _nvflare_files(node.module or "")
            if not starred or any(it != path and _may_define(it, name) for it in starred):
                return True
    return False


def _nvflare_files(name: str) -> list[str | None]:
    return [spec.origin for spec in nvflare_modules.sources_of(name)] if name else []


class _File:
    def __init__(self, path: str, package: str, tree: ast.Module, is_script: bool) -> None:
        self.path, self.package, self.is_script = path, package, is_script
        self.functions = {it.name: it for it in tree.body if isinstance(it, ast.FunctionDef)}


class ImportCheck:
    def __init__(self, folders: list[str]) -> None:
        self.problems: dict[str, str] = {}
        self._folders = folders
        self._seen: set[tuple[str, bool]] = set()
        self._unknowable = False
        # While one of NVFlare's files is read: the place in the job that imports it.
        self._importer: str | None = None

    def _problem(self, what: str, place: str, message: str) -> None:
        self.problems.setdefault(what, f"{place}: {message}")

    def read(self, path: str, package: str = "", sure: bool = True, script: bool = False) -> None:
        """Without `sure` the file may never be imported, and only its side effects matter."""
        if (path, sure) not in self._seen:
            self._seen.add((path, sure))
            if tree := _parse(path):
                self._block(tree.body, _File(path, package, tree, script), sure)

    def _block(self, statements: Iterable[ast.AST], file: _File, sure: bool) -> None:
        for statement in statements:
            self._statement(statement, file, sure)
            if sure and not isinstance(statement, (ast.FunctionDef, ast.ClassDef)):
                leaves = (ast.Return, ast.Continue, ast.Break)
                exits = re.search(r"\b(_?exit|quit)\(|SystemExit", ast.unparse(statement))
                sure = not any(isinstance(node, leaves) for node in ast.walk(statement))
                # An exit inside `try` usually only reports a failure.
                sure = sure and not (exits and not isinstance(statement, ast.Try))

    def _statement(self, node: ast.AST, file: _File, sure: bool) -> None:
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            self._import(node, file, sure)
        elif isinstance(node, ast.Try):
            caught = (ast.unparse(it.type) if it.type else "Exception" for it in node.handlers)
            self._block(node.body, file, sure and not any(map(_CATCHES_IMPORTS.search, caught)))
            self._block([*node.handlers, *node.orelse, *node.finalbody], file, False)
        elif isinstance(node, (ast.If, ast.While)):
            test = ast.unparse(node.test)
            runs = (file.is_script and test in _IS_MAIN) or test.endswith("flare.is_running()")
            self._block(node.body, file, sure and runs and not test.startswith("not "))
            self._block(node.orelse, file, False)
        elif isinstance(body := getattr(node, "body", None), list):
            self._block(body, file, sure and isinstance(node, ast.ClassDef))
        elif not self._importer:
            self._unknowable |= bool(_CHANGES_IMPORTS.search(ast.unparse(node)))
            self._follow_call(getattr(node, "value", None), file, sure)

    def _follow_call(self, call: ast.AST | None, file: _File, sure: bool) -> None:
        """Such as `main()` or `sys.exit(main())`, if the function is in the same file."""
        if sure and isinstance(call, ast.Call):
            for argument in call.args:
                self._follow_call(argument, file, sure)
            function = file.functions.pop(getattr(call.func, "id", ""), None)
            if function and not function.decorator_list:
                lazy = any(isinstance(it, (ast.Yield, ast.YieldFrom)) for it in ast.walk(function))
                self._block(function.body, file, not lazy)

    def _import(self, node: ast.Import | ast.ImportFrom, file: _File, sure: bool) -> None:
        place = self._importer or f"{file.path}, line {node.lineno}"
        names = [alias.name for alias in node.names]
        if isinstance(node, ast.Import):
            for name in names:
                self.require(name, [], place, sure)
        elif not node.level or node.level <= len(file.package.split(".")) * bool(file.package):
            relative = "." * node.level + (node.module or "")
            self._unknowable |= relative == "sys" and "path" in names
            self.require(resolve_name(relative, file.package), names, place, sure)

    def require(self, module: str, names: list[str], place: str, sure: bool = True) -> None:
        top = module.partition(".")[0]
        if top == "nvflare" and PROVIDES_NVFLARE:
            if sure and not self._importer:
                self._require_nvflare(module, names, place)
            return
        found = not self._importer and self._read_own(module, sure)
        if found:
            for name in names:
                self._read_own(f"{module}.{name}", sure)
        elif not sure or self._unknowable or top in sys.modules:
            return
        elif not self._importer and self._own_file(top):
            self._problem(module, place, f"the job's '{top}' has no module '{module}'. Add it.")
        elif not find_spec(top) and not self._own_folder(top):
            self._problem(
                top,
                place,
                f"there is no module '{top}'. Put it in the app's custom/, run \"{sys.executable} "
                f'-m pip install {_PACKAGES.get(top, top)}", or change --python.',
            )

    def _own_folder(self, module: str) -> bool:
        return any(os.path.isdir(os.path.join(it, *module.split("."))) for it in self._folders)

    def _own_file(self, module: str) -> str | None:
        if module.partition(".")[0] in sys.builtin_module_names:
            return None
        bases = [os.path.join(folder, *module.split(".")) for folder in self._folders]
        files = (it for base in bases for it in (os.path.join(base, "__init__.py"), f"{base}.py"))
        return next(filter(os.path.isfile, files), None)

    def _read_own(self, module: str, sure: bool) -> bool:
        """Reads the module and its packages as far as they are the job's. Tells whether it is."""
        parts = module.split(".")
        for count in range(1, len(parts) + 1):
            if path := self._own_file(".".join(parts[:count])):
                is_package = os.path.basename(path) == "__init__.py"
                self.read(path, ".".join(parts[: count - 1 + is_package]), sure)
        if self._own_file(module) or (len(parts) > 1 and self._own_folder(module)):
            return True
        # A compiled module, or a folder that is a package without an __init__.py.
        folders = [os.path.join(folder, *parts[:-1]) for folder in self._folders]
        entries = [it for folder in filter(os.path.isdir, folders) for it in os.listdir(folder)]
        return any(re.fullmatch(rf"{parts[-1]}((\..+)?\.(so|pyd|pyc))?", it) for it in entries)

    def _require_nvflare(self, module: str, names: list[str], place: str) -> None:
        files = _nvflare_files(module)
        if not files:
            return self._problem(module, place, nvflare_modules.explain_missing(f"module {module}"))
        for name in names:
            if _nvflare_files(f"{module}.{name}"):
                self._require_nvflare(f"{module}.{name}", [], place)
            elif name != "*" and not any(_may_define(file, name) for file in files):
                what = f"{name} in {module}"
                self._problem(what, place, nvflare_modules.explain_missing(what))
        # The packages that the module itself needs, such as PyTorch.
        self._importer = f"{place}, through {module}"
        self.read(files[0] or "")
        self._importer = None


def main() -> None:
    order = json.loads(sys.argv[1])
    problems: dict[str, str] = {}
    for script in order["scripts"]:
        check = ImportCheck([os.path.dirname(os.path.realpath(script)), *order["folders"]])
        # Python imports this one by itself, and it may change the path.
        check.require("sitecustomize", [], script, sure=False)
        check.read(script, script=True)
        problems.update(check.problems)
    check = ImportCheck(order["folders"])
    for module in order["modules"]:
        check.require(module, [], module)
    print(f"\ncovey:{json.dumps([*problems.values(), *check.problems.values()])}")


if __name__ == "__main__":
    main()
