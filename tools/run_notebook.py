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

TIMEOUT_SECONDS = 240


class Client(NotebookClient):
    def process_message(
        self, msg: dict[str, Any], cell: NotebookNode, cell_index: int
    ) -> NotebookNode | None:
        if msg["msg_type"] in ("display_data", "update_display_data"):
            update = {"cell": cell_index, "data": msg["content"]["data"]}
            print(json.dumps(update), flush=True)
        return super().process_message(msg, cell, cell_index)


class DenoClient(Client):
    """Waits for all of a cell's outputs.

    Deno's kernel queues outputs, but sends errors and the status "idle" at once. So an output may
    arrive after either, and even as an output of the next cell. The queue keeps its own order, so a
    mark that is queued after a cell has run arrives behind the last of its outputs.
    """

    MARK = "end_of_cell"

    async def async_execute_cell(
        self,
        cell: NotebookNode,
        cell_index: int,
        execution_count: int | None = None,
        store_history: bool = True,
    ) -> NotebookNode:
        await super().async_execute_cell(cell, cell_index, execution_count, store_history)
        if cell.cell_type == "code":
            await self._read_late_outputs(cell, cell_index)
            cell.outputs.sort(key=lambda output: output.output_type == "error")
        return cell

    async def _read_late_outputs(self, cell: NotebookNode, cell_index: int) -> None:
        kernel: Any = self.kc
        kernel.execute(f'Deno.jupyter.broadcast("{self.MARK}", {{}})', silent=True)
        while True:
            msg = await kernel.iopub_channel.get_msg(timeout=TIMEOUT_SECONDS)
            if msg["msg_type"] == self.MARK:
                return
            if msg["msg_type"] not in ("status", "execute_input"):
                self.process_message(msg, cell, cell_index)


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
        kind = DenoClient if name == "deno" else Client
        client = kind(notebook, allow_errors=True, record_timing=False, timeout=TIMEOUT_SECONDS)
        client.execute(cwd=path.parent)
    write(notebook, path)  # type: ignore[no-untyped-call]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return int(any(output.output_type == "error" for output in outputs))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "deno"))
