"""Error against total cost, beside what a user would do instead. It needs the extra `peers`.

The ensemble is 4,096 scrambled Sobol points, each run in full for the truth. Costs are CPU time in plain runs, training
and fitting included. A peer's best form is taken in hindsight, and only that form's time is charged. Each problem's
results are kept in `comparison-results`, from which docs/comparison.png is drawn.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import peers
import scipy.sparse as sp
from running import run_named
from scipy import stats
from scipy.sparse.linalg import splu
from traced import plain

import tdbcur_wrap as tw
from problems import implicit_cases
from tdbcur_adapters import Traced

SAMPLES, TRAINING, SIDE = 4096, (8, 16, 32, 64, 128, 256, 512), 40
# The most polynomials for least squares and for sparse regression, and the modes that the second fits one by one.
DENSE_TERMS, SPARSE_TERMS, SPARSE_MODES = 1000, 6500, 40
FOLDER = Path(__file__).parent / "comparison-results"
MEASURES = "each sample", "mean", "standard deviation", "99% quantile"
# The file, the sizes, the title and the tolerances.
PROBLEMS: dict[str, tuple[str, dict[str, int], str, tuple[float, ...]]] = {
    "burgers": ("course_solvers", {}, "2 inputs, explicit", (1e-2, 1e-3, 1e-4)),
    "soil": ("implicit_cases", {}, "12 inputs, implicit", (1e-2, 1e-3)),
    "aquifer": ("implicit_cases", {"n": SIDE}, "30 inputs, implicit", (1e-2, 1e-3)),
    "weather": ("explicit_cases", {}, "200 inputs, explicit", (1e-2, 1e-3)),
}
Point = tuple[str, float, list[float]]  # a method, its cost, and its errors


def moments(values: Any) -> list[Any]:
    return [values.mean(axis=0), values.std(axis=0), np.quantile(values, 0.99, axis=0)]


class Case:
    def __init__(self, name: str) -> None:
        file, sizes, _, self.tols = PROBLEMS[name]
        self.step, self.y0, given, self.dt, self.steps = getattr(import_module(f"problems.{file}"), name)(
            SAMPLES, **sizes
        )
        self.uniform = "xi" not in given
        laws = {
            key: stats.uniform(each.min(), np.ptp(each)) if self.uniform else stats.norm(scale=np.ones(each.shape[1]))
            for key, each in given.items()
        }
        self.samples, started = tw.draw(laws, SAMPLES, design="sobol", seed=0), time.process_time()
        each = [{key: values[j] for key, values in self.samples.items()} for j in range(SAMPLES)]
        self.exact = np.array([plain({"step": self.step}, self.y0, params, self.dt, self.steps) for params in each])
        self.one, self.truth = (time.process_time() - started) / SAMPLES, moments(self.exact)

    def errors(self, found: Any) -> list[float]:
        pairs = zip([found, *moments(found)], [self.exact, *self.truth], strict=True)
        return [float(np.linalg.norm(a - b) / np.linalg.norm(b)) if a.shape == b.shape else np.nan for a, b in pairs]

    def best(self, method: str, runs: int, forms: list[Callable[[], Any]]) -> Point:
        tried = []
        for form in forms:
            started, found = time.process_time(), form()
            tried.append((float(np.linalg.norm(found - self.exact)), time.process_time() - started, found))
            tried = [min(tried, key=lambda each: each[0])]
        return method, runs + tried[0][1] / self.one, self.errors(tried[0][2])

    def ours(self) -> Iterator[Point]:
        for method in ("windowed", "regression") if self.uniform else ("windowed",):
            for tol in self.tols:
                started, span = time.process_time(), (0, self.dt * self.steps)
                solution = tw.solve(
                    Traced(step=self.step), span, self.y0, self.samples, dt=self.dt, tol=tol, method=method
                )
                cost = (time.process_time() - started) / self.one
                yield f"tdbcur-wrap, {method}", cost, self.errors(solution.final.to_dense().T)

    def theirs(self) -> Iterator[Point]:
        points, rng = peers.standardised(self.samples), np.random.default_rng(0)
        bases = peers.chaos_bases(points, self.uniform, SPARSE_TERMS)
        (widest, degrees), bases = bases[-1], [each for each in bases if len(each[1]) <= DENSE_TERMS]
        for runs in TRAINING:
            drawn = [self.errors(self.exact[rng.choice(SAMPLES, runs, replace=False)]) for _ in range(8)]
            yield "Monte Carlo", runs, np.sqrt(np.mean(np.square(drawn), axis=0)).tolist()
            yield "quasi-Monte Carlo", runs, self.errors(self.exact[:runs])
            known = self.exact[:runs]
            U, S, Vh = np.linalg.svd(known, full_matrices=False)
            forms = [partial(lambda *given, V=Vh: peers.chaos(*given) @ V, *each, U * S) for each in bases[:12]]
            yield self.best("polynomial chaos (chaospy)", runs, list(forms))
            sparse = partial(peers.sparse_chaos, widest, degrees, (U * S)[:, :SPARSE_MODES])
            forms = [partial(lambda k, f=sparse, V=Vh: f(k) @ V[:SPARSE_MODES], runs // each) for each in (2, 4, 8)]
            yield self.best("sparse polynomial chaos", runs, list(forms))
            fits = [partial(peers.gaussian_process, points[:runs], known, points, [kind]) for kind in peers.KERNELS]
            yield self.best("Gaussian process (scikit-learn)", runs, [partial(lambda f: f()[0], each) for each in fits])

    def reduced(self) -> Iterator[Point]:
        """The aquifer's operator is affine in its conductivity, though not in its inputs."""
        n, xi, x = SIDE, self.samples["xi"], np.linspace(0, 1, SIDE)
        modes = implicit_cases.expansion(n, 0.25, 30, 2).reshape(n * n, -1)
        D, eye = sp.diags([-1.0, 1.0], [0, 1], (n - 1, n)), sp.eye(n)
        G, river = sp.vstack([sp.kron(D, eye), sp.kron(eye, D)]).tocsr() * n, 2.0 * n * n * (np.arange(n * n) < n)
        well = 40 * np.exp(-((x[:, None] - 0.6) ** 2 + (x - 0.4) ** 2) / 0.01).ravel()
        loads = -np.outer(1 + np.sin(20 * self.dt * np.arange(self.steps)), well)

        def operator(k: Any) -> Any:
            return (G.T @ sp.diags(abs(G) @ k / (2 * n)) @ G + sp.diags(river * k)).tocsc()

        def fields(samples: Any, cells: Any) -> Any:
            return np.exp(0.7 * modes[cells] @ xi[samples].T)

        for runs, size in (8, 20), (16, 40), (32, 70), (64, 110):
            states = []
            for k in fields(slice(runs), slice(None)).T:  # these count as plain runs
                solve, u = splu((sp.eye(n * n) + self.dt * operator(k)).tocsc()).solve, np.zeros(n * n)
                states += [u := solve(u + self.dt * load) for load in loads]
            form = partial(peers.reduced_basis, operator, fields, np.transpose(states), loads, self.dt, size)
            yield self.best("reduced basis (pyMOR)", runs, [form])


def measure(name: str) -> list[bool]:
    case, points = Case(name), []
    with warnings.catch_warnings(action="ignore"):
        for source in case.ours, case.theirs, *([case.reduced] if name == "aquifer" else []):
            for point in source():
                print(f"  {point[0]:<32} {point[1]:6.0f} plain runs", *(f"{e:8.1e}" for e in point[2]), flush=True)
                points.append(point)
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.json").write_text(json.dumps(points))
    return []


def plot() -> list[bool]:
    from matplotlib.figure import Figure

    figure, colours, lines = Figure(figsize=(13, 12), layout="constrained"), dict[str, str](), {}
    for row, (name, (_, _, title, _)) in zip(figure.subplots(4, 4, sharex=True), PROBLEMS.items(), strict=True):
        points = json.loads((FOLDER / f"{name}.json").read_text())
        for i, axes in enumerate(row):
            for method in dict.fromkeys(point[0] for point in points):
                costs, errors = np.transpose([(cost, errors[i]) for own, cost, errors in points if own == method])
                colour, style = colours.setdefault(method, f"C{len(colours)}"), "o-" if "tdbcur" in method else ".--"
                (lines[method],) = axes.loglog(costs, errors, style, color=colour, lw=2.5 if "tdbcur" in method else 1)
            axes.set(title=f"{name}: {MEASURES[i]}", ylabel=f"{title}\nrelative error" * (not i))
            axes.grid(alpha=0.3)
    figure.supxlabel("Total cost in plain runs")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4)
    figure.savefig(Path(__file__).parent.parent / "docs/comparison.png", dpi=80)
    return []


if __name__ == "__main__":
    sys.exit(run_named("comparison", __doc__, {name: partial(measure, name) for name in PROBLEMS} | {"plot": plot}))
