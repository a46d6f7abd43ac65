"""`dt="auto"`: steps whose error on the pilots is within a share of `tol`.

The error of a scheme of order p comes from halving its steps (Richardson): ‖u_dt − u_dt/2‖ / (1 − 2⁻ᵖ). That chooses
the size for a stretch of a few steps. The whole run is then compared in the same way, and planned again more finely
if it must be. An explicit scheme also stays within its stability limit, which a power iteration on the Jacobian gives.
"""

from dataclasses import replace

import numpy as np

from tdbcur_wrap.arguments.clock import Clock, Step
from tdbcur_wrap.arguments.error_norm import ErrorNorm, of_columns
from tdbcur_wrap.arguments.scheme import order, stability_radius
from tdbcur_wrap.base.arrays import TINY, Array, Index
from tdbcur_wrap.errors import InputError, NonFiniteError
from tdbcur_wrap.linalg.factors import orthonormal, scaled
from tdbcur_wrap.stepping.pilots import STRICTEST, Pilots, States, StepTooLong, blocks
from tdbcur_wrap.stepping.runs import STEPS_AT_ONCE

# The share of `tol` that goes to time stepping.
TIME_SHARE = 0.3
EDGE_PILOTS = 4
# Steps in a stretch, and the most that one may be of the span, so that a brief event is not stepped over.
STRETCH, LONGEST = 4, 1 / 16
# The share of the stability limit that a step may take, and the power iterations that find the limit at first.
MARGIN, ITERATIONS = 0.8, 12
# The most steps that stability alone may ask for.
MOST_STABLE_STEPS = 10**7
# Samples whose limits are compared at the start.
SCREENED = 2048
# Plans that are tried. The first is loose, as stability alone often gives the accuracy.
PLANS, LOOSE = 8, 10
# The pilots' spread over the ensemble's, as they are from its edge.
WIDER = 2.5
# The most times as many steps that the default bound on the spread may lead to.
MORE_STEPS = 30


class StepError(Pilots):
    def plan(self, tol: float, norm: ErrorNorm, more: tuple[int, ...]) -> None:
        """If only the default bound on the spread is out of reach, the steps that met `tol` of the state serve."""
        tableau, self._goal, start = self._given.tableau, TIME_SHARE * tol, self.clock
        self._order, self._radius = order(tableau), np.inf if tableau.implicit else stability_radius(tableau)
        screened = np.random.default_rng(0).permutation(self._given.samples.count)[:SCREENED]
        limits = [self._stable(start.start, each, self._initial.columns(each), None)[0] for each in blocks(screened)]
        self._choose(screened, np.concatenate(limits), EDGE_PILOTS, more)
        local = np.full(len(start.kept), LOOSE * self._goal)
        norms = np.zeros((len(start.kept), len(self._given.layout.slices)))
        fallback = None
        for _ in range(PLANS):
            self.clock, fine = self._planned(start, local, norms)
            norms, self.errors = self._compared(self.samples, fine)
            judged = self.errors / [self._strictness(norm, each) for each in fine]
            self.tol_used = worst = float(judged.max())
            if worst <= self._goal:
                return
            if not fallback and norm.factor != 1 and self.errors.max() <= self._goal:
                fallback = self.clock, self.errors, float(self.errors.max())
            if fallback and self.clock.total > MORE_STEPS * fallback[0].total:
                break
            excess = np.maximum.accumulate(judged[::-1])[::-1] / self._goal  # at each kept time, or a later one
            local /= np.clip(1.4 * excess, 1, 100) ** (1 + 1 / self._order)
        if fallback:
            self.clock, self.errors, self.tol_used = fallback
            return
        raise InputError(
            f"dt='auto' cannot meet tol: with {self.clock.total:,} steps, halving them still changes the result by "
            f"{worst:.2g}. The solution may be chaotic or discontinuous. Loosen tol, use a scheme of higher order, "
            "or give dt."
        )

    def review(self, t: float, samples: Index, states: States) -> None:
        if len(samples := np.setdiff1d(samples, self.samples)):
            limits = self._stable(t, samples, states(samples), None)[0] / MARGIN
            if len(unstable := samples[limits < self.clock.step_before(t)]):
                raise StepTooLong(unstable.tolist())

    def review_result(self, states: States) -> None:
        """A sample that the steps do not suit ends far from the pilots' span. The furthest is run again, in halves."""
        layout, everyone = self._given.layout, np.arange(self._given.samples.count)
        scale = layout.scale(known := states(self.samples))
        Q, distances = orthonormal(scaled(known, scale)), []
        for block in blocks(everyone):
            values = scaled(states(block), scale)
            distances.append(np.linalg.norm(values - Q @ (Q.conj().T @ values), axis=0))
        furthest = np.setdiff1d(np.argsort(-np.concatenate(distances))[:STRICTEST], self.samples)
        if len(furthest) and self._compared(furthest, self._run(furthest, 2))[1].max() > self._goal / TIME_SHARE:
            raise StepTooLong(furthest.tolist())

    def _strictness(self, norm: ErrorNorm, pilots: Array) -> float:
        norms, spreads = of_columns(self._given.layout, pilots[: self._given.size])
        return float(norm.strictness(norms, spreads / WIDER, pilots.dtype).min())

    def _planned(self, clock: Clock, allowed: Array, norms: Array) -> tuple[Clock, list[Array]]:
        """Steps with the error `allowed` in each stretch before a kept time; and the pilots there, by half steps."""
        longest, state = LONGEST * (clock.edges[-1] - clock.start), self._initial.columns(self.samples)
        edges, sizes, marks, fine, size, last, probe = [clock.start], list[float](), [0], [], longest, 0.0, None
        for stop, local, later in zip(clock.kept.tolist(), allowed, norms, strict=True):
            while (t := edges[-1]) < stop:
                limits, probe = self._stable(t, self.samples, state, probe)
                stable = float(limits.min()) < size
                size = min(size, float(limits.min()), longest)
                self._require_progress(t, size, "If the problem is stiff, use scheme='sdirk4'.")
                if clock.edges[-1] - t > MOST_STABLE_STEPS * limits.min():
                    raise InputError(
                        f"The problem is stiff: at t = {t:.10g} this scheme is stable only for steps up to "
                        f"{limits.min():.3g}. Use scheme='sdirk4'. If the solution blows up there, end t_span earlier."
                    )
                count, dt, end = STRETCH * (1 + 3 * stable), size, t + STRETCH * (1 + 3 * stable) * size
                if end > stop - size:
                    count = int(np.ceil((stop - t) / size))
                    dt, end = (stop - t) / count, stop
                steps = [(t + i * dt, dt) for i in range(count)]
                try:
                    coarse, new = (self._march(self.samples, state, _split(steps, n), last) for n in (1, 2))
                    error = self._difference(coarse, new, later)[1] / local
                except NonFiniteError:
                    if size < longest * 1e-6:
                        raise
                    error = np.inf
                if error <= 1 or size < longest * 1e-6:  # no step resolves a jump, and the whole run is judged later
                    state, last = new, dt / 2
                    edges.append(end)
                    sizes.append(dt)
                    marks.append(marks[-1] + count)
                change = float(np.clip(0.85 * max(error, TINY) ** (-1 / (self._order + 1)), 0.2, 3))
                size = max(dt * change if error > 1 or dt * change > size else min(size, size * change), longest * 9e-7)
            fine.append(state)
        return replace(clock, edges=edges, sizes=sizes, marks=marks) if sizes else clock, fine

    def _compared(self, samples: Index, fine: list[Array]) -> tuple[Array, Array]:
        """At each kept time: the fields' norms, and the error of whole steps."""
        try:
            pairs = [self._difference(*pair, 0) for pair in zip(self._run(samples, 1), fine, strict=True)]
        except NonFiniteError:
            return np.zeros((len(fine), len(self._given.layout.slices))), np.full(len(fine), np.inf)
        return np.array([norms for norms, _ in pairs]), np.array([error for _, error in pairs])

    def _run(self, samples: Index, parts: int) -> list[Array]:
        clock, t, states = self.clock, self.clock.start, [self._initial.columns(samples)]
        for stop in clock.kept.tolist():
            states.append(states[-1])
            while steps := clock.steps(t, STEPS_AT_ONCE, stop):
                states[-1] = self._march(samples, states[-1], _split(steps, parts), clock.step_before(t) / parts)
                t = clock.after(t, len(steps))
        return states[1:]

    def _difference(self, coarse: Array, fine: Array, later: Array | float) -> tuple[Array, float]:
        """Each field's norm, and the worst error. A field that starts from zero is judged by its `later` norm."""
        norms, errors = (np.hypot.reduce(self._given.layout.norms(each), axis=1) for each in (fine, coarse - fine))
        return norms, float((errors / np.maximum(np.maximum(norms, later), TINY)).max() / (1 - 0.5**self._order))

    def _stable(self, t: float, samples: Index, state: Array, probe: Array | None) -> tuple[Array, Array | None]:
        """Each sample's longest stable step, and the `probe` that the next power iteration can go on from."""
        model, layout, batch = self._given, self._given.layout, self._given.samples.batch(samples)
        if self._given.tableau.implicit:
            return np.full(len(samples), np.inf), None
        peaks = layout.peaks(state)
        units, fresh = layout.spread(np.where(peaks > 0, peaks, peaks.max() or 1)), probe is None
        noise = np.random.default_rng(0).standard_normal(state.shape)
        probe, nudge = noise if probe is None else probe + 1e-3 * noise, np.finfo(state.dtype).eps ** 0.5
        slope, growths = model.columns(t, 0.0, state.copy(), batch).copy(), []
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS if fresh else 4):
                moved = (state + nudge * units * probe).astype(state.dtype)
                new = np.nan_to_num((model.columns(t, 0.0, moved, batch) - slope) / (nudge * units), posinf=0, neginf=0)
                growths.append(np.linalg.norm(new, axis=0) / np.maximum(np.linalg.norm(probe, axis=0), TINY))
                probe = new / np.maximum(np.abs(new).max(axis=0), TINY)
            # Two steps together, as a wave's displacement and velocity take turns.
            return MARGIN * self._radius / np.sqrt(growths[-1] * growths[-2]), probe


def _split(steps: list[Step], parts: int) -> list[Step]:
    return [(t + i * dt / parts, dt / parts) for t, dt in steps for i in range(parts)]
