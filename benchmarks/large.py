"""Problems that are large for memory, or for any conic solver. They need about 6 GB."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.fft
from numpy.random import Generator
from scipy.sparse.linalg import LinearOperator

import fwmodel as fw
from benchmarks import problems, structured
from benchmarks.measure import PeakMemory, isolated
from benchmarks.tables import Headline, Section, Setup, duration, megabytes, rounded, served, tiny

TIME_LIMIT = 120.0
HEADER = ["Problem", "Size", "Status", "Time", "Iterations", "Relative gap", "Extra memory"]


def tall_simplex_least_squares(rng: Generator, m: int, n: int) -> cp.Problem:
    matrix = rng.standard_normal((m, n))
    target = matrix @ rng.dirichlet(np.full(n, 0.1)) + 0.1 * rng.standard_normal(m)
    return problems.simplex_fit(fw.operator(matrix), target)


def wide_simplex_least_squares(rng: Generator, m: int, n: int) -> cp.Problem:
    matrix = rng.standard_normal((m, n))
    return problems.simplex_fit(matrix, matrix[:, :20].mean(axis=1) + 0.3 * rng.standard_normal(m))


def matrix_completion(rng: Generator, m: int, n: int) -> cp.Problem:
    return problems.completion(rng, rng.standard_normal((m, 5)) @ rng.standard_normal((5, n)), 0.3)


def sampled_completion(rng: Generator, m: int, n: int) -> cp.Problem:
    """Of rank five, from 150 noisy entries a row. No dense array is needed to state it."""
    left, right = rng.standard_normal((m, 5)), rng.standard_normal((n, 5))
    rows, columns = np.divmod(np.unique(rng.integers(m * n, size=min(150, n // 2) * m)), n)
    seen = np.einsum("ij,ij->i", left[rows], right[columns]) + 0.1 * rng.standard_normal(rows.size)
    estimate, radius = cp.Variable((m, n)), 0.9 * 5 * (m * n) ** 0.5
    misfit = cp.sum_squares(estimate[rows, columns] - seen)
    return cp.Problem(cp.Minimize(misfit), [cp.normNuc(estimate) <= radius])


def max_cut(rng: Generator, m: int, n: int) -> cp.Problem:
    return structured.large_max_cut(rng, n)


def long_simplex(rng: Generator, m: int, n: int) -> cp.Problem:
    """Weights for n samples that match m of their means, and otherwise stay near uniform."""
    features, weights = rng.standard_normal((m, n)), cp.Variable(n, nonneg=True)
    mismatch = cp.sum_squares(fw.operator(features) @ weights - rng.uniform(-1, 1, m))
    objective = mismatch + 0.01 * n * cp.sum_squares(weights)
    return cp.Problem(cp.Minimize(objective), [cp.sum(weights) == 1])


def fft_deconvolution(rng: Generator, m: int, n: int) -> cp.Problem:
    """An m × n image of point sources with a known total, under a Gaussian blur and noise."""
    frequencies = scipy.fft.fftfreq(m)[:, None] ** 2 + scipy.fft.rfftfreq(n) ** 2
    response = np.exp(-2 * (1.5 * np.pi) ** 2 * frequencies)

    def blur(image: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(response * scipy.fft.rfft2(image.reshape(m, n)), (m, n)).ravel()

    sources = rng.exponential(size=m * n) * (rng.random(m * n) < 0.01)
    seen, image = blur(sources) + 0.002 * rng.standard_normal(m * n), cp.Variable(m * n, nonneg=True)
    operator = fw.operator(LinearOperator((m * n, m * n), blur, blur, dtype=float))
    return cp.Problem(cp.Minimize(cp.sum_squares(operator @ image - seen)), [cp.sum(image) == sources.sum()])


class Job(NamedTuple):
    builder: Callable[[Generator, int, int], cp.Problem]
    shape: tuple[int, int]
    quick_shape: tuple[int, int]


class Outcome(NamedTuple):
    status: str
    seconds: float
    iterations: int
    gap: float | None
    memory: int | None
    library: str | None


LARGE = [
    Job(tall_simplex_least_squares, (2_400_000, 256), (8000, 16)),
    Job(matrix_completion, (2000, 2000), (60, 60)),
    Job(sampled_completion, (3000, 3000), (100, 100)),
    Job(sampled_completion, (10_000, 10_000), (110, 110)),
    Job(max_cut, (2000, 2000), (30, 30)),
    Job(long_simplex, (20, 1_000_000), (5, 2000)),
    Job(fft_deconvolution, (256, 256), (32, 32)),
]
ONE_GIGABYTE = [
    Job(tall_simplex_least_squares, (500_000, 250), (8000, 16)),
    Job(wide_simplex_least_squares, (5000, 25_000), (100, 500)),
    Job(problems.l1_logistic, (25_000, 5000), (500, 100)),
]


def _solve(job: Job, shape: tuple[int, int]) -> Outcome:
    problem = job.builder(np.random.default_rng(0), *shape)
    memory = PeakMemory()
    result = fw.solve(problem, time_limit=TIME_LIMIT)
    gap = None if result.gap is None else result.gap / (abs(result.value) or 1.0)
    figures = result.solve_time, result.iterations, gap, memory.extra_bytes()
    return Outcome(result.status, *figures, getattr(result, "library", None))


def _add(section: Section, job: Job, shape: tuple[int, int]) -> Outcome:
    outcome = isolated(_solve, job, shape)
    figures = (
        duration(outcome.seconds),
        f"{outcome.iterations:,}",
        tiny(outcome.gap),
        megabytes(outcome.memory),
    )
    status = served(outcome.status, outcome.library)
    section.rows.append([job.builder.__name__, f"{shape[0]:,} × {shape[1]:,}", status, *figures])
    print(f"{job.builder.__name__}: {duration(outcome.seconds)}", file=sys.stderr)
    return outcome


def memory(setup: Setup) -> Section:
    section, shares, is_solved = Section("Memory on dense data", HEADER), [], True
    for job in ONE_GIGABYTE:
        if setup.wants(job.builder.__name__):
            shape = job.quick_shape if setup.quick else job.shape
            outcome = _add(section, job, shape)
            is_solved &= outcome.status == cp.OPTIMAL
            if outcome.memory is not None:
                shares.append(outcome.memory / (8 * shape[0] * shape[1]))
    if shares:
        figure = f"{rounded(max(shares))}×" + ("" if is_solved else " (not all solved)")
        section.headlines.append(Headline("Extra peak memory over the size of the data: highest", figure))
    return section


def large(setup: Setup) -> Section:
    section = Section("Large problems", HEADER)
    for job in LARGE:
        if setup.wants(job.builder.__name__):
            outcome = _add(section, job, job.quick_shape if setup.quick else job.shape)
            figure = f"{outcome.status} in {duration(outcome.seconds)}, {megabytes(outcome.memory)}"
            section.headlines.append(Headline(", ".join(section.rows[-1][:2]), figure))
    return section
