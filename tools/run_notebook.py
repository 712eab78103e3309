"""Runs a notebook on Deno's kernel or Python's, and saves its outputs in it.

Usage: python tools/run_notebook.py NOTEBOOK [DENO or PYTHON]

Cells run in the notebook's folder, and no kernel needs to be installed. A cell's error is saved as
its output, and makes the exit status 1. Each update of an output is printed as a line of JSON.
"""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from nbclient import NotebookClient
from nbformat import NO_CONVERT, NotebookNode, read, write


class Client(NotebookClient):
    def process_message(
        self, msg: dict[str, Any], cell: NotebookNode, cell_index: int
    ) -> NotebookNode | None:
        if msg["msg_type"] in ("display_data", "update_display_data"):
            update = {"cell": cell_index, "data": msg["content"]["data"]}
            print(json.dumps(update), flush=True)
        return super().process_message(msg, cell, cell_index)


def main(path: Path, program: str) -> int:
    notebook = read(path, NO_CONVERT)  # type: ignore[no-untyped-call]
    name = notebook.metadata.get("kernelspec", {}).get("name", "deno")
    start = ["jupyter", "--kernel", "--conn"] if name == "deno" else ["-m", "ipykernel", "-f"]
    argv = [program, *start, "{connection_file}"]
    with tempfile.TemporaryDirectory() as home:
        spec = Path(home, "kernels", name, "kernel.json")
        spec.parent.mkdir(parents=True)
        spec.write_text(json.dumps({"argv": argv, "display_name": name}))
        os.environ["JUPYTER_PATH"] = home
        client = Client(notebook, allow_errors=True, record_timing=False, timeout=240)
        client.execute(cwd=path.parent)
    write(notebook, path)  # type: ignore[no-untyped-call]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return int(any(output.output_type == "error" for output in outputs))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "deno"))
