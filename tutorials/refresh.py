"""Run the notebooks and store their outputs: `python tutorials/refresh.py [notebook ...]`."""

import json
import re
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
# skfolio wants an environment of its own.
RUNNABLE = [path for path in NOTEBOOKS if find_spec("skfolio") or "library" not in path.name]
ABSOLUTE_PATH = re.compile(r"(?<![\w/<.)])/[\w.-]+/[\w.-]+|\b[A-Z]:\\\\\w")


def executed(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    # Time stamps, and prints cut up by their timing, would change the file at every run.
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    with tempfile.TemporaryDirectory() as folder:
        client.execute(cwd=folder)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
    return notebook


def flaws(notebook: nbformat.NotebookNode) -> list[str]:
    """What a reader should not meet: errors, warnings, this machine's paths, or a story with no picture."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    found = [str(output) for output in outputs if "ename" in output or output.get("name") == "stderr"]
    for output in outputs:
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        found += ABSOLUTE_PATH.findall(json.dumps([output.get("text"), texts]).replace("\\n", " "))
    if not any("image/png" in output.get("data", {}) for output in outputs):
        found.append("no picture")
    return found


def main(paths: list[Path]) -> int:
    for path in paths:
        notebook = executed(path)
        if found := flaws(notebook):
            print(f"{path.name} was not stored, because of:", *found, sep="\n", file=sys.stderr)
            return 1
        nbformat.write(notebook, path)
        print(f"Stored {path.name}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main([Path(name) for name in sys.argv[1:]] or RUNNABLE))
