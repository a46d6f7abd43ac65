"""Estimate the error from samples that are run in full, from the start.

Let e_j be sample j's squared error in one field, and m_j its squared residual on the sampled rows, which is known for
every sample. One *validation sample* is drawn from each stratum of parameter space, whose share of the samples is w_j.
With the sums over the validation samples, and N and M the count and the residual of the samples that are not run,

    ‖V − V_full‖² ≈ Σ e_j + ½ (N Σ w_j e_j + M Σ e_j / Σ m_j).

That is the mean of a stratified and a ratio estimate. A *suspect* is run in the same way, but is chosen for cause. It
adds its own e_j and stands for no other, so it does not bias the estimate. The *upper* estimate allows for the
scatter of the validation samples, or for the samples that are like the suspects, if that is more.

Error that is made in one window is measured by *spot checks*: samples that take that window in full, from the low-rank
state. Their distance from the span of the columns calls for more rank, and the rest of their error for more rows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tdbcur_wrap.arguments.clock import Clock, Step
from tdbcur_wrap.arguments.error_norm import ErrorNorm, of_columns, of_factors, over_spread, spread_shares
from tdbcur_wrap.base.arrays import NO_INDICES, TINY, Array, Index
from tdbcur_wrap.estimators import suspects
from tdbcur_wrap.estimators.rotation import ROWS_WORTH, Rotation
from tdbcur_wrap.history import History, Measure, RestorePoint, Window
from tdbcur_wrap.linalg.factors import Factors, last_mode, scaled
from tdbcur_wrap.linalg.selection import leverage, unusual
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.stepping.setup import Setup

# Standard errors of the squared estimate that its upper value adds.
CONFIDENCE = 2.5
# A norm is remembered for this share of the run, so that a field may pass through zero between kept times.
NORM_MEMORY = 0.1
# The outermost stratum's size over the innermost's. Errors grow outwards, so the validation samples are denser there.
OUTER_STRATUM = 0.15
# Spot checks that are advanced in one call. More save calls, and take more memory.
GROUP = 24
# Suspects that a run may take up, for each validation sample. Every one costs a column for the time so far.
SUSPECTS_EACH = 6
# A suspect's share of the squared estimate: above the first it is to blame, and below the second it is dropped.
BLAME, NEGLIGIBLE = 0.25, 0.003
# A validation sample with this share of all the error seen feels something that the columns miss.
ALONE = 0.999
# Validation samples that never take a short cut, so that they would show a fault in it.
BY_OWN_CODE = 2


def total_squares(
    squares: Array, run: Index, strata: Array, Y: Array, row_residual: Array, cleared: Index, importance: Array
) -> Array:
    """The formula above, for `squares` (fields, run): the validation samples first, from strata of these sizes.

    One that is unusual stands for itself alone. Those `cleared` were suspects that showed next to no error.
    """
    typical = np.zeros(len(run), bool)
    typical[: len(strata)] = ~unusual(Y, run[: len(strata)])
    weights = np.pad(strata, (0, len(run) - len(strata))) * typical
    stratified = squares @ weights * max(len(Y) - importance[run].sum(), 0) / (weights.sum() or 1)

    # A suspect tells how error follows the residual only if it has a residual to speak of.
    telling = typical | (row_residual[run] > row_residual[run[typical]].sum())
    seen = row_residual[run[telling]].sum()
    unseen = np.delete(row_residual * importance, np.concatenate([run, cleared])).sum()
    ratio = squares[:, telling].sum(axis=1) * (unseen / seen) if seen > 0 else stratified
    total = (squares * importance[run]).sum(axis=1) + (stratified + ratio) / 2
    return np.where(np.isnan(total), np.inf, total)  # after an overflow; NaN would pass every comparison


def draw_validation(points: Array, count: int, seed: int, importance: Array) -> tuple[Index, Array]:
    """One sample from each of `count` strata, by distance from the centre of `points` (s, d); and their sizes.

    Under weights a sample counts by its `importance`, in its stratum's size and in its chance to be drawn.
    """
    shares, rng = np.cumsum(np.geomspace(1, OUTER_STRATUM, count)), np.random.default_rng(seed)
    order, shares, even = (
        np.argsort((points**2).sum(axis=1), kind="stable"),
        shares / shares[-1:],
        np.ptp(importance) == 0,
    )
    shares = shares if even else np.searchsorted(np.cumsum(importance[order] + 1e-9), shares * len(order)) / len(order)
    strata = np.split(order, np.arange(1, count + 1) + np.rint(shares * (len(points) - count)).astype(int))[:-1]
    masses = [importance[each] + TINY for each in strata]
    drawn = [rng.choice(each, p=None if even else mass / mass.sum()) for each, mass in zip(strata, masses, strict=True)]
    return np.array(drawn, np.intp), np.array([mass.sum() for mass in masses])


def validation_for(setup: Setup, least: int, seed: int) -> tuple[Index, Array]:
    """Where the rows' work dwarfs the columns', more are nearly free, and the estimate scatters less."""
    size, samples = setup.model.size, setup.model.samples
    count = min(least + int(np.clip(ROWS_WORTH * (samples.count - size) // size, 0, least)), samples.count)
    return draw_validation(setup.points, count, seed, samples.importance)


def moved(now: RestorePoint, window: Window, clock: Clock) -> RestorePoint:
    """The restore point at the end of `window`, yet to be assessed."""
    faded = now.norms * np.exp(-clock.share(now.t, window.end) / NORM_MEMORY)
    return RestorePoint(window.end, window.result.state, now.row_residual + window.result.row_residual, faded)


def judged(point: RestorePoint, norm: ErrorNorm, norms: Array, spreads: Array) -> tuple[RestorePoint, Array]:
    """`point` with the norms that its error is relative to, and each field's present strictness."""
    strictness = norm.strictness(norms, spreads, point.state.S.dtype)
    recent = np.maximum(norms * strictness, point.norms)
    return replace(point, norms=recent, strictness=min(float((recent / norms).min()), 1)), strictness


def _likes(Y: Array, samples: Index) -> Array:
    """How many samples the factors take to be like each of these."""
    return 1 / np.maximum(leverage(Y[samples]), 1 / len(Y))


class Unchecked:
    """The estimator of `witnesses=0`."""

    side_columns, samples = 0, NO_INDICES
    # An estimator that makes a run of its own shows it here, step by step.
    see: Callable[[Step, Factors], None] = staticmethod(lambda step, state: None)

    def __init__(self, setup: Setup) -> None:
        self._setup, self._layout = setup, setup.model.layout

    def start(self, state: Factors) -> RestorePoint:
        return RestorePoint(self._setup.clock.start, state, np.zeros(len(state.Y)), np.zeros(len(self._layout.slices)))

    def send_ahead(self, history: History, steps: list[Step]) -> None:
        pass

    def follow(self, history: History, found: list[int]) -> History:
        return history

    def truth(self, samples: Index, t: float) -> Array:
        return self._setup.runs.at(samples, t)

    def measure(self, history: History, window: Window) -> tuple[History, Measure]:
        point = moved(history.now, window, self._setup.clock)
        norms, spreads = of_factors(self._layout, point.state, self._setup.model.samples.importance)
        spreads *= (spreads > last_mode(point.state.S) * norms) | (len(norms) == 1)  # or it may be the others' error
        return history, Measure(judged(point, window.plan.norm, np.maximum(norms, TINY), spreads)[0], np.nan, np.nan)


class Validation(Unchecked):
    """At least `count` validation samples. Errors far below `tol`, which may be zero, raise no suspicion.

    A window whose draft is tested on held-out columns needs no `spot_checks`. All but a few of the samples take
    any `short_cut`.
    """

    def __init__(
        self,
        setup: Setup,
        count: int,
        seed: int,
        tol: float,
        *,
        spot_checks: bool = True,
        short_cut: Task | None = None,
    ) -> None:
        super().__init__(setup)
        self._short_cut = short_cut
        self.samples, self._strata = validation_for(setup, count, seed)
        size, self._tol, self._count = setup.model.size, tol, len(self.samples)
        self._rotation = Rotation(setup.points, size, (count + 1) // 2, seed) if spot_checks else None
        self.side_columns = self._count + (self._rotation.per_window if self._rotation else 0)

    def send_ahead(self, history: History, steps: list[Step]) -> None:
        self._setup.runs.send_ahead(self._run(history), steps)

    def measure(self, history: History, window: Window) -> tuple[History, Measure]:
        point, result, clock = moved(history.now, window, self._setup.clock), window.result, self._setup.clock
        if not window.steps:
            return history, self._assess(history, point, window.plan.norm)[0]
        checked, errors, split = self._spot_check(history, window)
        tol = self._tol * history.now.strictness
        found = suspects.from_rebuild(history, result, self._run(history), tol, interpolated=bool(self._rotation))
        history = self.follow(history, found)
        measure, idle = self._assess(history, point, window.plan.norm)
        own = (errors / np.maximum(measure.point.norms, TINY)[:, None]).max(axis=0)
        harmless = max(measure.point.error, self._tol / 10) * clock.share(history.now.t, window.end)  # in every window
        if missed := suspects.missed_by_the_columns(
            checked, own, last_mode(result.state.S) / measure.point.strictness, harmless
        ):
            history = self.follow(history, missed)
            measure, idle = self._assess(history, point, window.plan.norm)
        stay = tuple(each for each in history.suspects if each not in idle or each in window.plan.pinned)
        history = replace(history, suspects=stay)
        return history, replace(measure, outside=split[0], inside=split[1], missed=tuple(missed))

    def truth(self, samples: Index, t: float) -> Array:
        if self._short_cut:
            self._setup.runs.at(samples[BY_OWN_CODE:], t, self._short_cut)
        return super().truth(samples, t)

    def _assess(self, history: History, point: RestorePoint, norm: ErrorNorm) -> tuple[Measure, list[int]]:
        """The measure of `point`, and the suspects that can be dropped."""
        state, run, count = point.state, self._run(history), self._count
        truth = self.truth(run, point.t)
        importance = self._setup.model.samples.importance
        norms, spreads = self._norms(state, run, truth)
        point, strictness = judged(point, norm, norms, spreads)
        own = (self._layout.norms(state.columns(run) - truth) / (norms * strictness)[:, None]) ** 2
        cleared = np.array(history.past_suspects, np.intp)
        squares = total_squares(own, run, self._strata, state.Y, point.row_residual, cleared, importance)
        own[:, count:] *= importance[run[count:]]
        drawn = own[:, :count] / np.maximum(own[:, :count].mean(axis=1, keepdims=True), TINY)
        scatter = CONFIDENCE * np.nan_to_num(drawn.std(axis=1)) / np.sqrt(count)
        upper = np.sqrt(np.maximum(squares * (1 + scatter), own[:, count:] @ _likes(state.Y, run[count:]) / 2))
        worst, errors = own[np.argmax(squares)], np.sqrt(squares) * strictness
        point = replace(point, error=float((upper * (norms * strictness / point.norms)).max()))

        largest, scale = own.max(axis=0)[count:], min(squares.max(), self._tol**2 or np.inf)
        blamed = run[count:][largest > BLAME * scale].tolist()
        blamed += self.samples[worst[:count] > ALONE * worst.sum()].tolist() if count > 1 else []
        of_spread = float(over_spread(errors, norms, spreads, state.S.dtype))
        measure = Measure(point, float(errors.max()), float(upper.max()), of_spread, blamed=tuple(blamed))
        return measure, run[count:][largest < NEGLIGIBLE * scale].tolist()

    def _norms(self, state: Factors, run: Index, truth: Array) -> tuple[Array, Array]:
        """Each field's norm and spread. The samples that are `run` in full may show more of either, or no spread."""
        importance = self._setup.model.samples.importance
        norms, spreads = of_factors(self._layout, state, importance)
        norms = np.maximum(norms, np.hypot.reduce(self._layout.norms(truth) * np.sqrt(importance[run]), axis=1))
        seen = of_columns(self._layout, truth)
        varies = (spread_shares(*seen, truth.dtype) > 0) | (len(run) < 2)
        return np.maximum(norms, TINY), np.maximum(spreads, seen[1] * np.sqrt(importance[run].min())) * varies

    def _spot_check(self, history: History, window: Window) -> tuple[Index, Array, list[float]]:
        """The samples, their errors (fields, k), and the relative error outside the columns' span and inside it."""
        state, run, clock = window.result.state, self._run(history), self._setup.clock
        if not self._rotation:
            return run[:0], np.zeros((len(self._layout.slices), 0)), [0.0, 0.0]
        last, known = window.end == clock.kept[-1], np.concatenate([window.result.columns, run])
        in_turn = np.setdiff1d(self._rotation.turn(history.windows, last=last), known)
        ordinary = np.setdiff1d(np.concatenate([known, in_turn]), window.plan.pinned)  # a rare sample bounds no other
        extreme = self._rotation.extreme(history.windows, window.result, ordinary, last=last) if len(ordinary) else run
        chosen, errors, squares = np.union1d(in_turn, np.setdiff1d(extreme, known)), [], np.zeros(2)
        for group in np.split(chosen, range(GROUP, len(chosen), GROUP)):
            truth = self._setup.runs.beside(run, group, window.start.columns(group), history.now.t, window.end)
            gaps = state.columns(group) - truth
            errors.append(self._layout.norms(gaps))
            gaps = scaled(gaps[:, np.isin(group, in_turn)], state.scale) / (np.hypot.reduce(state.S) or 1)
            inside = state.U.conj().T @ gaps
            squares += np.linalg.norm(gaps - state.U @ inside) ** 2, np.linalg.norm(inside) ** 2
        return chosen, np.hstack(errors), np.sqrt(squares * len(state.Y) / max(len(in_turn), 1)).tolist()

    def follow(self, history: History, found: list[int]) -> History:
        """Make suspects of `found`, as far as there is room, and run them through each restore point.

        Others may have gone wrong with them unseen. So in a point's error, which decides how far a rollback goes,
        each counts for as many samples as the factors take to be like it.
        """
        run, room = self._run(history), SUSPECTS_EACH * self._count - len(history.past_suspects)
        if not (new := tuple(each for each in dict.fromkeys(found) if each not in run)[:room]):
            return history
        samples, points = np.array(new), []
        likes = _likes(history.now.state.Y, samples) * self._setup.model.samples.importance[samples]
        for point in history.points:
            truth = self._setup.runs.at(samples, point.t)
            norms = np.maximum(np.maximum(point.norms[:, None], point.strictness * self._layout.norms(truth)), TINY)
            own = (self._layout.norms(point.state.columns(samples) - truth) / norms).max(axis=0)
            points.append(replace(point, error=max(point.error, float((own * np.sqrt(likes)).max()))))
        past = history.past_suspects + new
        return replace(history, points=tuple(points), suspects=history.suspects + new, past_suspects=past)

    def _run(self, history: History) -> Index:
        return np.array([*self.samples, *history.suspects], np.intp)
