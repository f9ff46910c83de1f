"""Run the notebooks from top to bottom, and store their outputs."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def drop_notices(notebook: nbformat.NotebookNode) -> None:
    """Standard error has only warnings and notices, which speak of the machine that ran the notebook."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--quick", action="store_true", help="use few draws, and leave the files as they are")
    options = parser.parse_args()
    os.environ["QUICK"] = "1" if options.quick else "0"
    for path in options.notebooks:
        print(f"running {path.name}", flush=True)
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=1800, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
        if not options.quick:
            drop_notices(notebook)
            nbformat.write(notebook, path)
