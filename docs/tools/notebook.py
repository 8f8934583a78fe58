"""Run the notebooks in examples/, and fail if a cell does.

`python -m docs.tools.notebook --save` also stores their new outputs.
"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

EXAMPLES = Path(__file__).parents[2] / "examples"


def executed(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs. What it writes goes to a temporary folder."""
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:
        # The kernel listens on local sockets, or on loopback where there are none.
        local = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        NotebookClient(
            notebook,
            config=Config({"KernelManager": local}),
            resources={"metadata": {"path": folder}},
            record_timing=False,
        ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress is drawn with carriage returns and then wiped, which few viewers replay.
            cell.outputs = [o for o in cell.outputs if not o.get("text", "").startswith("\r")]
    return notebook


if __name__ == "__main__":
    for path in sorted(EXAMPLES.glob("*.ipynb")):
        notebook = executed(path)
        if "--save" in sys.argv[1:]:
            nbformat.write(notebook, path)
        print(f"Ran {path.name}.")
