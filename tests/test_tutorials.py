import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from tutorials.refresh import NOTEBOOKS, RUNNABLE, executed, flaws

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.mark.parametrize("path", RUNNABLE, ids=lambda path: path.stem)
def test_it_runs(path):
    assert not flaws(executed(path))


@each_notebook
def test_it_is_stored_ready_to_read(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not flaws(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert notebook.cells[-1].source.startswith("## Exercise")
    assert path.name in path.with_name("README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("stream", "text", "count"),
    [
        ("stdout", "O(1/sqrt(ε)), 3/4/5 and </td></tr>", 0),
        ("stdout", "saved in\n/home/someone/run.py", 1),
        ("stdout", r"saved in C:\Users", 1),
        ("stderr", "a warning", 1),
    ],
)
def test_paths_and_warnings_are_flaws(stream, text, count):
    outputs = [new_output("stream", name=stream, text=text), new_output("display_data", {"image/png": ""})]
    assert len(flaws(new_notebook(cells=[new_code_cell(outputs=outputs)]))) == count
