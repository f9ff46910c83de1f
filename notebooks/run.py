"""Run the notebooks from top to bottom, and store their outputs."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--quick", action="store_true", help="use few draws, and leave the files as they are")
    options = parser.parse_args()
    os.environ["QUICK"] = "1" if options.quick else "0"
    for path in options.notebooks:
        print(f"running {path.name}", flush=True)
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(
            notebook, timeout=1800, record_timing=False, resources={"metadata": {"path": FOLDER}}
        ).execute()
        if not options.quick:
            nbformat.write(notebook, path)
