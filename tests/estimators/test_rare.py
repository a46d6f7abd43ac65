"""Samples that feel something which no column does are found and run, against a plain loop over them all."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse

import tdbcur_wrap as tw
from problems import escapes
from problems.outcomes import measure
from tdbcur_adapters import Traced
from tdbcur_wrap.estimators import held_out
from tdbcur_wrap.estimators.rotation import Rotation
from tdbcur_wrap.linalg import projection
from tdbcur_wrap.linalg.extremes import Ranking, beyond, both_ways
from tdbcur_wrap.methods.regression import fit
from tests.support.marks import long_but
from tests.support.solvers import relative

TOL = 1e-3


@cache
def made(name, count, **options):
    problem = getattr(escapes, name)(count, **options)
    return problem, escapes.every_sample(*problem)


def outcome(case, **options):
    (step, y0, samples, dt, steps), exact = case
    solution = tw.solve(Traced(step=step), (0, dt * steps), y0, samples, dt=dt, tol=TOL, **options)
    assert solution.stats.column_entries < solution.stats.full_entries / 3
    return relative(solution.final, exact) / TOL, solution


def test_a_switch_that_no_column_feels_is_found_and_is_lost_without_the_search(monkeypatch):
    case = made("switching_source", 1000, n=300, at=50)
    assert 1 < np.count_nonzero(case[1][50] > 1) < 10
    assert max(outcome(case, seed=seed)[0] for seed in range(4)) < 1
    monkeypatch.setattr(held_out, "rare_samples", lambda draft: ([], True))
    assert max(outcome(case, seed=seed)[0] for seed in range(4)) > 30


def test_an_explicit_switch_among_twenty_inputs_is_found_and_is_lost_without_the_extreme_checks(monkeypatch):
    """Three samples pass the level in the last step. Each input adds so little that none of them is at the edge."""
    x, xi = np.linspace(0, 1, 300), np.random.default_rng(0).standard_normal((1000, 20))
    modes = np.sin(np.pi * np.outer(x, [1, 2, 3])) @ np.random.default_rng(1).normal(0, 0.02, (3, 20))
    level, cell = (1 - 0.95**19) * (1 + np.sort(xi @ modes[210])[-4:-2].mean()), np.arange(300) == 210

    def step(t, dt, u, p):
        return u + dt * (1 + modes @ p["xi"] - u) + 0.5 * (u > level) * cell

    exact = escapes.every_sample(step, np.zeros(300), {"xi": xi}, 0.05, 20)
    assert np.count_nonzero(exact[210] > 1.1) == 3

    def worst():
        given = Traced(step=step), (0, 1), np.zeros(300), {"xi": xi}
        return max(relative(tw.solve(*given, dt=0.05, tol=TOL, seed=seed).final, exact) for seed in range(5))

    assert worst() < TOL
    monkeypatch.setattr(Rotation, "extreme", lambda self, window, result, checked, last: checked[:0])
    assert worst() > 2 * TOL


@pytest.mark.long
def test_samples_at_the_brink_of_a_common_switch_are_run_and_are_wrong_without_that(monkeypatch):
    case = made("switching_source", 1000, n=300, at=50, level=0.3)
    assert max(outcome(case, seed=seed)[0] for seed in range(3)) < 1
    monkeypatch.setattr(held_out, "run_those_near_a_jump", lambda *_: True)
    assert max(outcome(case, seed=seed)[0] for seed in range(3)) > 2


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_a_drain_in_a_steady_solve_caps_the_highest_head(seed):
    case, cell = made("drain_cell", 600, n=16, level=0.66), 4 * 16 + 6
    assert 0 < np.count_nonzero(case[1][cell] > 0.66) < 12
    error, solution = outcome(case, seed=seed)
    assert error < 1 and solution.final.quantile(1, rows=[cell]) == pytest.approx(case[1][cell].max(), abs=2e-3)


@pytest.mark.parametrize("draw", long_but(range(4), 0))
def test_nearly_singular_samples_are_right(draw):
    assert outcome(made("resonance", 1500, n=200, draw=draw))[0] < 1


@pytest.mark.parametrize("method", ["windowed", "classic", "regression", "auto"])
def test_a_rare_jump_is_found_by_every_method(method):
    case = made("rare_jump", 1500, n=150, at=120)
    error, solution = outcome(case, method=method)
    assert error < 1 and solution.final.exceedance(1, rows=[120]) == pytest.approx(np.mean(case[1][120] > 1))
    assert np.any(case[1][120] > 1)


@pytest.mark.long
def test_a_fit_misses_a_rare_jump_without_its_search(monkeypatch):
    monkeypatch.setattr(fit.Fit, "searched", True)
    assert outcome(made("rare_jump", 2000), method="regression")[0] > 1


def test_a_rare_jump_among_the_first_runs_of_a_fit_is_set_aside():
    x, samples = np.linspace(0, 1, 80), {"a": np.linspace(0, 1, 900), "b": np.random.default_rng(0).random(900)}

    def step(t, dt, u, p):
        return np.sin(3 * p["a"] * x) + p["b"] * x + (p["a"] > 0.99) * (x > 0.9)

    problem = step, np.zeros(80), samples, 1.0, 1
    assert outcome((problem, escapes.every_sample(*problem)), method="regression")[0] < 1


@pytest.mark.parametrize("seed", range(20))
def test_the_search_finds_every_sample_beyond_a_threshold_in_any_one_cell(seed):
    rng = np.random.default_rng(seed)
    waves = np.cos(np.outer(np.linspace(0, np.pi, 60), np.arange(6))) / (1 + np.arange(6))
    values = both_ways(waves @ rng.standard_normal((6, 1000)))
    rare = set(np.argsort(-values[rng.integers(120)])[: rng.integers(1, 25)].tolist())
    columns, checked = [j for j in range(30) if j not in rare], []

    def surprises(checks):
        checked.extend(checks)
        return [sample for sample, _ in checks if sample in rare]

    found, complete = Ranking([beyond(values, values[:, columns].max(axis=1))], np.ones(120)).search(surprises, 40, 99)
    assert complete and set(found) == rare and len(checked) < 100


def test_rows_that_cancel_to_round_off_get_little_weight(monkeypatch):
    (result,) = measure("implicit", 188)
    assert result.error < 1 and not result.ran_in_full
    L = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400), format="csr")
    modes = np.linalg.qr(np.linalg.solve(L.toarray(), np.eye(400)[:, [100, 250]]))[0]  # L cancels on all but two rows
    given = projection.Basis(modes, np.ones(2), np.ones((400, 1))), [k * L for k in np.geomspace(0.6, 1.9, 10)], 0.02
    largest = np.abs(projection.project(*given).weights).max()
    monkeypatch.setattr(projection, "CANCELLED", 0)
    assert np.abs(projection.project(*given).weights).max() > 5 * largest


@pytest.mark.long
@pytest.mark.parametrize("seed", [4, 7, 8, 16, 20, 31])
def test_drawn_implicit_ensembles_meet_tol(seed):
    (result,) = measure("implicit", seed)
    assert result.error < 1 and result.over_spread < 0.05 and not result.ran_in_full
