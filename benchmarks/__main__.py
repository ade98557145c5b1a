"""Measure fwmodel's speed and memory beside other solvers', and print the results as Markdown."""

import argparse
import os
import platform
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from benchmarks import large, maros_meszaros, overheads, resolves, solvers, specialists
from benchmarks.measure import LONGEST_CAP, Failed
from benchmarks.tables import Headline, Section, Setup, summary

ROOT = Path(__file__).resolve().parents[1]
CHART = Path("docs/images/benchmark.png")
PARTS = {
    "standard": solvers.standard,
    "harder": solvers.harder,
    "small": solvers.small,
    "coupled": solvers.coupled,
    "general_sets": solvers.general_sets,
    "structured": solvers.structured,
    "maros_meszaros": maros_meszaros.maros_meszaros,
    "resolves": resolves.resolves,
    "repeated": resolves.repeated,
    "specialists": specialists.specialists,
    "iteration": overheads.iteration,
    "scaling": overheads.scaling,
    "memory": large.memory,
    "large": large.large,
}
PACKAGES = ("cvxpy", "clarabel", "scs", "osqp", "piqp", "highspy", "numpy", "scipy")
CHARTED = ("standard", "harder")


def read_arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument(
        "--only", action="append", default=[], metavar="WORD", help="only problems with this in their name"
    )
    parser.add_argument(
        "--peer-cache",
        type=Path,
        metavar="FILE",
        help="keep the CVXPY solvers' results in this JSON file, outside the repository, and reuse them",
    )
    parser.add_argument(
        "--peer-cap",
        type=float,
        default=LONGEST_CAP,
        metavar="SECONDS",
        help="stop a peer after this long (default: %(default)g); the speed-up over it is then a lower bound",
    )
    parser.add_argument(
        "--chart", type=Path, metavar="FILE", help=f"where to draw the chart; a full run draws it to {CHART}"
    )
    parser.add_argument(
        "--maros-meszaros", type=Path, metavar="FOLDER", help="the MAT files for the part maros_meszaros"
    )
    arguments = parser.parse_args(words)
    if not arguments.peer_cap > 0:
        parser.error("--peer-cap must be a positive number of seconds")
    if arguments.maros_meszaros and not any(arguments.maros_meszaros.glob("*.mat")):
        parser.error(f"there are no MAT files in {arguments.maros_meszaros}")
    if "maros_meszaros" in arguments.parts and not arguments.maros_meszaros:
        parser.error("the part maros_meszaros needs --maros-meszaros FOLDER")
    if unknown := [part for part in arguments.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if arguments.peer_cache and arguments.peer_cache.resolve().is_relative_to(ROOT):
        parser.error("--peer-cache must be outside the repository: its times hold for one machine only")
    arguments.parts = arguments.parts or list(PARTS)
    if set(CHARTED) <= set(arguments.parts) and not (arguments.quick or arguments.only):
        arguments.chart = arguments.chart or ROOT / CHART
    return arguments


def machine() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    gibibytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    threads = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or "default"
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {gibibytes:.0f} GiB, "
        f"BLAS threads: {threads}. Python {platform.python_version()}, {packages}."
    )


def main(words: Sequence[str] | None = None) -> int:
    """The exit status tells whether every part ran."""
    arguments = read_arguments(words)
    setup = Setup(
        arguments.quick, arguments.only, arguments.peer_cache, arguments.peer_cap, arguments.maros_meszaros
    )
    print(machine())
    if setup.quick:
        print("These are the quick sizes, whose times mean little.")
    if setup.peer_cache:
        print("The CVXPY solvers' results may come from an earlier run.")
    print()
    sections: dict[str, Section] = {}
    headlines: list[Headline] = []
    for name in arguments.parts:
        try:
            section = sections[name] = PARTS[name](setup)
        except Failed as failure:
            print(f"The part {name} failed: {failure}", file=sys.stderr)
            headlines.append(Headline(name, "failed"))
            continue
        headlines += section.headlines
        if section.rows:
            print(section, flush=True)
    print(summary(headlines))
    charted = [sections.get(name) for name in CHARTED]
    standings = [section for section in charted if isinstance(section, solvers.Standings) and section.rows]
    if arguments.chart and standings:
        from benchmarks.chart import draw

        draw(standings, arguments.chart)
    return int(len(sections) < len(set(arguments.parts)))


if __name__ == "__main__":
    sys.exit(main())
