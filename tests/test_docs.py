"""The README and the manual: their code runs, their links lead somewhere, and they agree with the code."""

import ast
import dataclasses
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fwmodel as fw
from fwmodel.api.options import DEFAULTS, STEP_NAMES
from fwmodel.solver.correctors.choice import CORRECTORS

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "tutorials" / "README.md", *MANUAL]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", FENCE.sub("", text(page)))
    return [target for target in targets if "://" not in target]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def table(name, heading):
    section = text(ROOT / "docs" / name).split(f"# {heading}\n")[1].split("\n## ")[0]
    return [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("| ")][1:]


def first_cells(heading):
    """The rows of a section of the reference, by the names in their first cell."""
    rows = table("reference.md", heading)
    return {name: cells[1:] for cells in rows for name in re.findall(r"`(?:fw\.)?(\w+)", cells[0])}


@each([page for page in PAGES if "```python" in text(page)])
@pytest.mark.filterwarnings("error:Solution may be inaccurate")
def test_the_code_runs(page, tmp_path, monkeypatch, pyplot):
    """A page's blocks share one namespace. They hold their own assertions, and every solve must finish."""
    monkeypatch.chdir(tmp_path)
    source, namespace = text(page), {"__name__": "__main__"}
    for block in FENCE.finditer(source):
        if block[1] == "python":
            # The padding makes a traceback give the line of the page.
            padding = "\n" * source.count("\n", 0, block.start(2))
            exec(compile(padding + block[2], str(page), "exec"), namespace)


@each(PAGES)
def test_the_links_lead_somewhere(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in MANUAL} <= set(links(ROOT / "README.md"))


def test_the_reference_lists_the_public_names():
    rows = first_cells("Reference")
    assert set(rows) == set(fw.__all__)
    for name in ("plot", "steps"):
        assert set(re.findall(r"`(\w+)`", rows[name][0])) == set(getattr(fw, name).__all__)
    assert set(first_cells("Result")) == {
        field.name for field in dataclasses.fields(fw.Result) if field.name[0] != "_"
    } | {"factors", "hints"}


def test_the_reference_lists_the_options_with_their_defaults():
    rows = first_cells("Options")
    assert {name: eval(default.strip("`")) for name, (default, _) in rows.items()} == DEFAULTS
    for name, choices in (("step", STEP_NAMES), ("corrective", CORRECTORS)):
        assert set(re.findall(r'`"(\w+)"`', " ".join(rows[name]))) == set(choices)


def imports_of(node):
    """The dotted names that a module imports, but for those that only a type checker reads."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "Imports are absolute."
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports_of(child)


def import_graph():
    """Each module of the package, with those of the package that it imports."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "fwmodel").rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = imports_of(ast.parse(text(path)))
        graph[module] = {name if name in paths else name.rpartition(".")[0] for name in names} & set(paths)
    return graph


def test_imports_run_down_the_floors():
    rows, graph = table("architecture.md", "Floors"), import_graph()
    floors = {name: int(floor) for floor, names, _ in rows for name in re.findall(r"`(\w+)`", names)}
    parts = {module: [*module.split("."), "__init__"][1] for module in graph}
    assert set(parts.values()) == set(floors)
    for module, imported in graph.items():
        own = floors[parts[module]]
        highest = own - 1 if own in (1, 3) else own
        strays = [
            other for other in imported if parts[other] != parts[module] and floors[parts[other]] > highest
        ]
        assert not strays, module
    TopologicalSorter(graph).prepare()  # It raises on a cycle.
