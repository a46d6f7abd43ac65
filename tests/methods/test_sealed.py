from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate

import tdbcur_wrap as tw
from tdbcur_adapters import Sealed
from tests.support.solvers import relative, run

RNG = np.random.default_rng(0)
SAMPLES = {"width": RNG.uniform(0.1, 0.3, 600), "speed": RNG.uniform(0.1, 0.5, 600)}


def pulse(points, error=0.0, scale=1e-6):
    x = np.linspace(0, 1, points)

    def model(params, times):
        shift = (x - 0.2 - params["speed"] * (1 + error) * times[:, None]) / params["width"]
        return {"u": np.exp(-(shift**2)), "v": scale * np.tanh(shift) * times[:, None]}

    return model


def sealed(fine=None, coarse=None):
    return tw.Problem(Sealed(fine or pulse(300), coarse or pulse(40, 0.002)), (0, 1), None, SAMPLES, None)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_tol_is_met_in_every_field_at_every_time(tol, seed):
    runs = []
    problem = sealed(lambda params, times: runs.append(params["width"]) or pulse(300)(params, times))
    solution = run(problem, tol=tol, t_eval=[0.5, 1], seed=seed)
    assert solution.stats.fine_runs == len(runs) == len(set(runs)) < 70
    assert solution.stats.coarse_runs == 600 and solution.stats.method == "sealed"
    full = run(problem, tw.solve_full, t_eval=[0.5, 1])
    for t, estimate in zip(solution.t, solution.error_estimates, strict=True):
        ours, exact = (np.split(each.at(t).to_dense(), 2) for each in (solution, full))
        error = max(map(relative, ours, exact))
        assert error < tol and error / 4 < estimate < 4 * error


def test_an_adaptive_implicit_solver_with_a_complex_state():
    def model(modes):
        k = np.arange(1, modes + 1)
        return lambda p, times: (
            scipy.integrate.solve_ivp(
                lambda t, y: (1j * p["speed"] - p["width"]) * k * y,
                (0, 1),
                1 / k + 0j,
                "BDF",
                times,
                rtol=1e-6,
                atol=1e-8,
            ).y.T
        )

    few = {name: values[:40] for name, values in SAMPLES.items()}
    solution = run(replace(sealed(model(12), model(10)), samples=few), tol=1e-2, witnesses=4)
    k = np.arange(1, 13)[:, None]
    assert relative(solution.final, np.exp((1j * few["speed"] - few["width"]) * k) / k) < 1e-2


def only_at_the_edge(params, times):
    fields = pulse(300)(params, times)
    return fields | {"u": fields["u"] + max(0, params["speed"] - 0.485) * np.sin(np.arange(300) * params["width"])}


@pytest.mark.parametrize(
    "problem",
    [
        sealed(coarse=lambda params, times: pulse(40)(params | {"width": 0.2}, times)),
        sealed(coarse=lambda params, times: np.zeros((len(times), 5))),
        sealed(coarse=lambda params, times: np.random.default_rng(int(1e9 * params["width"])).random((len(times), 9))),
        sealed(only_at_the_edge),
    ],
)
def test_a_cheap_model_that_is_no_guide_does_no_harm(problem):
    solution = run(problem, tol=1e-2, t_eval=[1])
    assert relative(solution.final, run(problem, tw.solve_full).final.to_dense()) < 1e-2
    assert solution.stats.fine_runs < 300


def test_few_samples_and_no_guide_are_all_run():
    problem = replace(sealed(coarse=lambda params, times: times), samples={k: v[:18] for k, v in SAMPLES.items()})
    with pytest.warns(tw.TdbCurWarning, match="few samples are left.*every sample"):
        assert run(problem).stats.method == "full"


@pytest.mark.parametrize("count", [1, 5, 40])
def test_samples_that_are_few_or_all_alike(count):
    solution = run(replace(sealed(), samples={"width": np.full(count, 0.2), "speed": np.full(count, 0.3)}))
    exact = pulse(300)({"width": 0.2, "speed": 0.3}, np.ones(1))["u"][0]
    np.testing.assert_allclose(solution.final.mean()["u"], exact, atol=1e-12)


def test_a_result_is_saved_with_its_counts(tmp_path):
    solution = run(sealed(), rank=12)
    solution.save(tmp_path / "result.nc")
    assert tw.load(tmp_path / "result.nc").stats == solution.stats and solution.final.rank == 12


def test_check_finds_carried_state_and_a_frozen_parameter():
    last = [0.0]

    def carries(params, times):
        result, last[0] = np.full((len(times), 3), params["speed"] + last[0]), params["width"]
        return result

    with pytest.raises(tw.TdbCurError, match="not repeatable.*COMMON"):
        run(sealed(coarse=carries), tw.check)
    with pytest.warns(tw.TdbCurWarning, match="fine run.*'width' had no effect"):
        run(sealed(lambda params, times: pulse(9)(params | {"width": 0.2}, times)), tw.check)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (replace(sealed(), y0=np.ones(3)), "Pass None for y0"),
        (sealed(lambda p, times: np.ones(7)), "first axis of length 7 for 2 times"),
        (sealed(lambda p, times: None), "returned None"),
        (sealed(coarse=lambda p, times: np.ones((2, int(30 * p["width"])))), "same grid"),
        (
            sealed(coarse=lambda p, t: np.log(0.49 - p["speed"] * t[:, None])),
            r"coarse run of sample \d+ \(width.*t = 1",
        ),
        (sealed(lambda p, times: p["Speed"]), "no parameter 'Speed'"),
    ],
)
def test_a_mistake_is_named(problem, message):
    with pytest.raises(tw.TdbCurError, match=message):
        run(problem)
