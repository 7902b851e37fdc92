"""The five tables and two figures of Xiao and Bai, beside the figures that they report.

python scripts/reproduce_paper.py [FOLDER FOR THE FIGURES]
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import paper_baselines as baselines
import paper_examples as examples
from matplotlib.figure import Figure
from measuring import machine, print_table
from threadpoolctl import threadpool_limits

import unmix
from unmix import paper, stochastic

RUNS = 100
HEADER = ["nnz", "paper", "KKT", "paper", "objective", "paper", "seconds", "paper"]


def methods(fixed_weight, first_weight, tol, max_iter):
    """Each takes endmembers and a target, and gives the abundances and the λ that they belong to."""

    def algorithm1(endmembers, target, **keywords):
        result = paper.solve(endmembers, target, tol=tol, max_iter=max_iter, **keywords)
        return result.abundances, result.sparsity[-1]

    def default(endmembers, target):
        fit = unmix.solve(endmembers, target)
        return fit.abundances, float(fit.sparsity)

    return {
        "PG": lambda *problem: (baselines.solve_by_gradient(*problem, tol, max_iter), 0),
        "ADMM": lambda *problem: (baselines.solve_by_admm(*problem, tol, max_iter), 0),
        "gpg-paper, fixed λ": partial(algorithm1, sparsity=fixed_weight, fixed_lambda=True),
        "gpg-paper, varied λ": partial(algorithm1, sparsity=first_weight),
        "default": default,
    }


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def kkt_residual(x, slope, weight):
    """The projected-gradient step on the simplex for λ = 0, and otherwise the gradient along the sphere."""
    if not weight:
        return np.linalg.norm(x - baselines.project_to_simplex(x - slope))
    y = np.sqrt(x)
    gradient = 2 * slope * y + weight * (y > 0)
    return np.linalg.norm(gradient - y * (gradient * y).sum(axis=-1, keepdims=True))


def run(method, endmembers, target):
    """The abundances, and their nonzeros, KKT residual, objective and seconds."""
    (x, weight), seconds = timed(method, endmembers, target)
    residual = x @ endmembers - target
    return x, (np.count_nonzero(x), kkt_residual(x, endmembers @ residual, weight), residual @ residual / 2, seconds)


def beside(ours, theirs, formats=(".0f", ".1e", ".1e", ".2g")):
    pairs = zip(ours, theirs or [None] * len(ours), formats, strict=True)
    return ["" if value is None else format(value, spec) for *values, spec in pairs for value in values]


def rsnr_db(truth, estimate):
    return 10 * np.log10(np.sum(np.square(truth)) / np.sum(np.subtract(truth, estimate) ** 2))


def lasso_table():
    rows = []
    for size, reported in examples.REPORTED_LASSO.items():
        endmembers, target, truth = examples.lasso_problem(np.random.default_rng(size), size)
        weight = 0.01 / np.sqrt(min(size, 4))
        for (name, method), theirs in zip(methods(weight, weight, 1e-4, 2000).items(), [*reported, None], strict=True):
            x, ours = run(method, endmembers, target)
            rows.append([size, name, *beside(ours, theirs), f"{rsnr_db(truth, x):.1f}"])
    print_table("Table 1: Example 5.1", ["j", "Method", *HEADER, "RSNR"], rows)


def unmixing_table():
    rows = []
    for snr_db, reported in examples.REPORTED_UNMIXING.items():
        random = np.random.default_rng(snr_db)
        problems = [examples.unmixing_problem(random, snr_db) for _ in range(RUNS)]
        truths, oracle = [truth for *_, truth in problems], []
        for (name, method), theirs in zip(methods(0.01, 0.03, 1e-5, 3000).items(), [*reported, None], strict=True):
            answers, figures = zip(*(run(method, *problem[:2]) for problem in problems), strict=True)
            *means, seconds = np.mean(figures, axis=0)
            typical = np.median(list(map(rsnr_db, truths, answers)))
            scores = beside((rsnr_db(truths, answers), seconds), theirs, (".1f", ".2g"))
            rows.append([snr_db, name, *scores, f"{typical:.1f}", *map(format, means, (".0f", ".1e", ".1e"))])
        for endmembers, target, truth in problems:
            oracle.append(np.zeros_like(truth))
            oracle[-1][truth > 0] = unmix.solve(endmembers[truth > 0], target, solver="fcls").abundances
        typical = np.median(list(map(rsnr_db, truths, oracle)))
        rows.append(
            [snr_db, "told the support", f"{rsnr_db(truths, oracle):.1f}", "", "", "", f"{typical:.1f}", "", "", ""]
        )
    header = ["SNR", "Method", "RSNR", "paper", "seconds", "paper", "median run's RSNR", "nnz", "KKT", "objective"]
    print_table(f"Table 2: Example 5.2, {RUNS} runs", header, rows)


def network_table(number, example, matrix, folder):
    endmembers, target = examples.network_problem(matrix)
    contenders = methods(0.01, 0.01, 1e-5, 3000)
    # The uniform start leaves exact ties between networks, which only rounding can break.
    jittered = 1 + 1e-3 * np.random.default_rng(0).normal(size=len(endmembers))
    contenders |= {
        f"{name}, jittered start": partial(contenders[name], start=jittered) for name in list(contenders)[2:4]
    }
    figure, rows = Figure(figsize=(11, 4.2), layout="constrained"), []
    for index, (name, method) in enumerate(contenders.items()):
        x, ours = run(method, endmembers, target)
        rows.append([name, *beside(ours, examples.REPORTED_NETWORKS[example][index] if index < 4 else None)])
        axes = figure.add_subplot(2, 4, index + 1, xlim=(0, len(x)), xlabel="Network", ylabel="Probability")
        axes.vlines(np.flatnonzero(x), 0, x[x != 0], linewidth=1)
        axes.set_title(f"{name}\n{ours[0]} nonzeros", fontsize=9)
    figure.savefig(folder / f"example-{example}.png", dpi=80)
    print_table(f"Table {number}: Example {example}", ["Method", *HEADER], rows)


def chain_table():
    stationary, rows = examples.STATIONARY, []
    algorithm1 = partial(stochastic.transition_matrix, stationary)
    contenders = {
        "PG": (partial(baselines.chain_by_gradient, stationary, 1e-6, 6000), (61, 2.0e-5, 0.019)),
        "ADMM": (partial(baselines.chain_by_admm, stationary, 1e-6, 6000), None),
        "gpg-paper, fixed λ = 1e-3": (partial(algorithm1, sparsity=1e-3, fixed_lambda=True), (12, 5.0e-2, 0.098)),
        "gpg-paper, λ₀ = 1e-3": (partial(algorithm1, sparsity=1e-3), (13, 4.9e-2, 0.090)),
        "gpg-paper, λ₀ = 5e-4 (the default here)": (algorithm1, (16, 3.7e-5, 0.23)),
    }
    for name, (method, theirs) in contenders.items():
        matrix, seconds = timed(method)
        residual = stationary @ matrix - stationary
        ours = np.count_nonzero(matrix), np.linalg.norm(residual) / np.linalg.norm(stationary), seconds
        kkt = kkt_residual(matrix, np.outer(stationary, residual), 0)
        rows.append(
            [name, *beside(ours, theirs, (".0f", ".1e", ".2g")), f"{kkt:.1e}", f"{residual @ residual / 2:.1e}"]
        )
    header = ["Method", "nnz", "paper", "relative residual", "paper", "seconds", "paper", "KKT (λ = 0)", "objective"]
    print_table("Table 5: Example 5.5", header, rows)


def main():
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "paper_figures")
    folder.mkdir(parents=True, exist_ok=True)
    for solve in (unmix.solve, paper.solve):
        solve(np.eye(2), [1, 1])  # compiling is not part of any time
    started = time.perf_counter()
    with threadpool_limits(1):
        lasso_table()
        unmixing_table()
        network_table(3, "5.3", examples.P1, folder)
        network_table(4, "5.4", examples.P2, folder)
        chain_table()
    print(f"\n{time.perf_counter() - started:.0f} s on {machine()}. The figures are in {folder}.")


if __name__ == "__main__":
    main()
