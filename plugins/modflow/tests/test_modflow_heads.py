"""The heads, against those that the program `mf6` gives when flopy has written the sample into the files."""

import shutil
import warnings

import flopy
import numpy as np
import pytest

import tdbcur_wrap as tw
from problems import aquifers, valley
from problems.aquifers import USUAL, options
from tdbcur_modflow import Modflow, balance

pytestmark = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed")

INPUTS = {
    "npf/k": aquifers.conductivity,
    "npf/k33": lambda p: 0.2 * np.exp(0.3 * p["xi"][2]),
    "sto/ss": lambda p: 2e-5 * np.exp(p["xi"][4]),
    "sto/sy": lambda p: 0.12 * np.exp(0.2 * p["xi"][3]),
    "rcha/recharge": lambda p: 6e-4 * (1 + aquifers.X * np.exp(0.3 * p["xi"][4])),
    "wel/q": lambda p: USUAL["wel/q"] * (1 + 0.2 * p["xi"][3]),
    "riv/cond": lambda p: np.linspace(100, 200, aquifers.NROW) * np.exp(0.3 * p["xi"][4]),
    "drn/cond": lambda p: 60 * np.exp(0.3 * p["xi"][0]),
    "ghb/cond": lambda p: 40 * np.exp(0.3 * p["xi"][1]),
    "evt/rate": lambda p: 8e-4 * np.exp(0.2 * p["xi"][2]),
    "chd/head": lambda p: 33 + 0.1 * p["xi"][3],
}
TURNED = {"k22": 0.5, "k22overk": True, "k33overk": True, "angle1": 25.0, "angle2": 10.0, "angle3": 15.0}
SERVED = {
    "confined": options("confined hfb inactive aux external"),
    "newton": options(
        "newton hfb series inactive aux hill", drn={"auxdepthname": "depth"}, wel={"auto_flow_reduce": 0.9}
    ),
    "disv": options(
        "disv hfb segments inactive aux",
        npf={"k22": 3.0, "angle1": 25.0},
        drn={"auxdepthname": "depth"},
        sto={"storagecoefficient": True},
    ),
    "turned": options(npf=TURNED | {"alternative_cell_averaging": "logarithmic"}, sto={"ss_confined_only": True}),
    "perched": options(
        "hill dry_start",
        npf={"cvoptions": "dewatered", "perched": True, "alternative_cell_averaging": "amt-lmk"},
        rcha={"fixed_cell": True},
    ),
    "rewetting": options(
        "hill hfb",
        npf={"rewet_record": [("wetfct", 1.0, "iwetit", 1, "ihdwet", 0)], "wetdry": -1.0},
        ims={"scaling_method": "diagonal", "reordering_method": "rcm"},
    ),
    "thickstrt": options(
        "hfb", npf={"icelltype": [-1, 1, 0], "thickstrt": True, "alternative_cell_averaging": "amt-hmk"}
    ),
}
UNSERVED = {
    "MAW": options("maw hfb", external={"binary": True}),  # its conductances are made from K, once
    "XT3D": options("disv", npf={"xt3doptions": [(True,)]}),
    "ATS": options("ats"),
}


def normal(count, inputs=5):
    return {"xi": np.random.default_rng(0).standard_normal((count, inputs))}


def opened(folder, on, inputs=INPUTS):
    """With the arrays of a DISV grid in its own shape."""

    def flat(function):
        return lambda p: (own := np.asarray(function(p))).reshape(*own.shape[:-2], -1) if "disv" in on else function(p)

    aquifers.write(folder, on)
    return Modflow(folder, {key: flat(each) for key, each in inputs.items()})


def by_program(folder, on, xi, inputs=INPUTS):
    aquifers.write(folder / "truth", on, {key: each({"xi": xi}) for key, each in inputs.items()})
    return valley.run_program(folder / "truth")


def assert_same_heads(got, truth, atol=1e-6):
    truth = truth.reshape(got.shape)
    wet = np.abs(truth) < 1e29
    np.testing.assert_allclose(got[wet], truth[wet], rtol=0, atol=atol)
    assert np.isnan(got[truth == 1e30]).all()


def history(sol, times, sample):
    return np.array([sol.at(t).sample(sample) for t in times])


@pytest.mark.parametrize("name", SERVED)
def test_columns_are_the_programs_runs_and_have_our_rows_in_their_matrix(name, tmp_path):
    model, samples, states = opened(tmp_path, SERVED[name]), normal(2), []
    state = np.repeat(model.y0.reshape(-1, 1), 2, axis=1)
    with model._watching():
        for t, dt in zip([0, *model.times], model.dt, strict=False):  # the hook raises if the rows differ
            state, _ = model.solve_columns(t, dt, state, samples, np.arange(2))
            states.append(state[:, 1])
    assert_same_heads(np.array(states), by_program(tmp_path, SERVED[name], samples["xi"][1]))


@pytest.mark.parametrize("name", UNSERVED)
def test_what_rows_do_not_serve_is_named_and_goes_by_whole_runs(name, tmp_path):
    model, samples = opened(tmp_path, UNSERVED[name]), normal(2)
    with pytest.warns(tw.TdbCurWarning, match=f"Rows do not serve .*{name}.*whole runs"):
        sol = tw.solve_full(model, model.t_span, model.y0, samples, dt=model.dt, t_eval=model.times)
    assert_same_heads(history(sol, model.times, 1), by_program(tmp_path, UNSERVED[name], samples["xi"][1]))


@pytest.mark.parametrize(
    "on",
    [
        pytest.param(options("ledge inactive hfb dry_start"), id="dry cells"),
        pytest.param(SERVED["newton"], id="newton", marks=pytest.mark.long),
    ],
)
def test_rows_meet_the_tolerance_at_every_kept_time(on, tmp_path):
    model, samples = opened(tmp_path, on), normal(120)
    kept = model.times[[0, 3, 6]]
    sol = tw.solve(model, samples=samples, tol=3e-2, relative_to="spread", t_eval=kept)
    assert sol.stats.method == "windowed" and sol.stats.column_entries < sol.stats.full_entries
    for j in [j for j in range(120) if j not in sol._course.columns[-1]][:2]:
        truth = by_program(tmp_path, on, samples["xi"][j])[[0, 3, 6]].reshape(3, *model.y0.shape)
        for t, got, heads in zip(kept, history(sol, kept, j), truth, strict=True):
            wet = np.abs(heads) < 1e29
            assert np.linalg.norm((got - heads)[wet]) < 3e-2 * np.linalg.norm(sol.at(t).std()[wet])


def test_a_cell_that_is_dry_in_some_samples_has_its_bottom_there_and_is_named(tmp_path):
    on, inputs = options("steady hill"), {key: INPUTS[key] for key in ("npf/k", "rcha/recharge")}
    model, samples = opened(tmp_path, on, inputs), normal(150)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sol = tw.solve(model, samples=samples, tol=5e-2, relative_to="spread")
    assert ["dry in some samples only" in str(each.message) for each in caught] == [True]
    full = tw.solve_full(model, samples=samples).final
    gaps = np.nan_to_num(sol.final.to_dense() - full.to_dense())
    assert sol.stats.method == "windowed"
    assert np.linalg.norm(gaps) < 5e-2 * np.sqrt(150 * np.nansum(full.std() ** 2))

    dry = by_program(tmp_path, on, samples["xi"][0], inputs)[0] == -1e30
    bottom = flopy.mf6.MFSimulation.load(sim_ws=tmp_path, verbosity_level=0).get_model().dis.botm.array
    wetted = dry & (bottom < 36)  # the others are dry from the start
    assert wetted.any() and np.isnan(full.sample(0)[dry & ~wetted]).all()
    np.testing.assert_allclose(full.sample(0)[wetted], bottom[wetted])


@pytest.mark.long
def test_the_valley_gains_with_a_random_field_and_with_workers(tmp_path):
    valley.write(tmp_path, n := 16)
    model, samples, k = Modflow(tmp_path, valley.inputs(n, 6)), normal(600, 6), valley.conductivity(n, 6)
    sol = tw.solve(model, model.t_span, model.y0, samples, dt=model.dt, tol=3e-2, relative_to="spread", workers=2)
    assert sol.stats.column_entries < 0.25 * sol.stats.full_entries
    for j in 500, 501:
        valley.write(tmp_path / "truth", n, k=k({"xi": samples["xi"][j]}))
        gap = sol.final.sample(j) - valley.run_program(tmp_path / "truth")[0]
        assert np.linalg.norm(gap) < 3e-2 * np.linalg.norm(sol.final.std())


@pytest.mark.filterwarnings("ignore:Rows do not serve the option REWET")
@pytest.mark.parametrize(
    "on",
    [
        options("hill", seasons={0: 1, 1: 1.2}),
        options("hill", seasons={0: 0.2, 1: 12, 2: 13}, npf=SERVED["rewetting"]["npf"] | {"wetdry": -0.1}),
        options(seasons={1: 1}),
    ],
    ids=["drying", "rewetting", "late"],
)
def test_recharge_that_is_read_anew_goes_where_the_program_puts_it(on, tmp_path):
    aquifers.write(tmp_path, on)
    model = Modflow(tmp_path, {"npf/k": lambda p: p["k"]} | ({} if "hill" in on else {"rcha/recharge": lambda p: 5e-4}))
    sol = tw.solve_full(model, samples={"k": np.array([1.0, 40.0])}, t_eval=model.times)  # the second dries more cells
    aquifers.write(tmp_path / "truth", on, {"npf/k": 1.0} | ({} if "hill" in on else {"rcha/recharge": 5e-4}))
    assert_same_heads(history(sol, model.times, 0), valley.run_program(tmp_path / "truth"))


def test_factors_and_values_by_period_leave_the_other_periods_as_they_are(tmp_path):
    aquifers.write(tmp_path, on := options(), {"wel/q in 1": USUAL["wel/q"] * 2})
    rates, grid = np.array([-10.0, -500.0, 20.0]), np.arange(297.0).reshape(aquifers.SHAPE)
    inputs = {"wel_0/q": lambda p: {0: rates, 1: None}, "GHB/cond": lambda p: grid}
    model = Modflow(tmp_path, inputs, factors={"npf/k": lambda p: [1, 2, p["f"]], "rch/recharge": lambda p: p["f"]})
    sol = tw.solve_full(model, samples={"f": np.array([0.7, 1.2])}, t_eval=model.times)
    values = {
        "wel/q": rates,
        "wel/q in 1": USUAL["wel/q"] * 2,
        "ghb/cond": [grid[cell] for cell in aquifers.EDGE],
        "npf/k": USUAL["npf/k"] * np.array([1, 2, 1.2])[:, None, None],
        "rcha/recharge": USUAL["rcha/recharge"] * 1.2,
    }
    aquifers.write(tmp_path / "truth", on, values)
    assert_same_heads(history(sol, model.times, 1), valley.run_program(tmp_path / "truth"))


def test_rows_that_differ_from_the_librarys_are_found_and_their_package_is_named(tmp_path, monkeypatch):
    on, inputs, samples = options("steady"), {"npf/k": aquifers.conductivity}, normal(50)
    trusting, right = opened(tmp_path, on, inputs), balance.INFLOWS["ghb"]
    monkeypatch.setitem(balance.INFLOWS, "ghb", lambda *given: lambda heads: 1.001 * right(*given)(heads))
    truth = by_program(tmp_path, on, samples["xi"][7], inputs)[0]
    with pytest.warns(tw.TdbCurWarning, match="Running every sample.*GHB_0"):  # on a column
        assert_same_heads(tw.solve(trusting, samples=samples).final.sample(7), truth)
    with pytest.warns(tw.TdbCurWarning, match="GHB_0.*whole runs"):  # before the run
        sol = tw.solve_full(Modflow(tmp_path, inputs), samples={"xi": samples["xi"][6:8]})
    assert_same_heads(sol.final.sample(1), truth)


@pytest.mark.parametrize("grid", ["", pytest.param("disv", marks=pytest.mark.long)])
def test_flopy_reads_the_head_files(grid, tmp_path):
    on = options(f"ledge inactive {grid}")
    model, samples = opened(tmp_path, on), normal(2)
    sol = tw.solve_full(model, samples=samples, t_eval=[0, *model.times[[2, 6]]])
    model.write_heads(sol, tmp_path / "mean.hds", tmp_path / "std.hds")
    runs = np.array([by_program(tmp_path, on, xi)[[2, 6]] for xi in samples["xi"]])
    marked = np.abs(runs[0]) > 1e29
    assert {*runs[0][marked]} == {-1e30, 1e30}
    with flopy.utils.HeadFile(tmp_path / "truth/m.hds") as theirs:
        times, steps = ([each[2], each[6]] for each in (theirs.get_times(), theirs.get_kstpkper()))
    for name, truth in ("mean", runs.mean(axis=0)), ("std", np.where(marked, runs[0], runs.std(axis=0))):
        with flopy.utils.HeadFile(tmp_path / f"{name}.hds") as ours:
            assert ours.get_kstpkper() == steps and ours.get_times() == pytest.approx(times)
            np.testing.assert_allclose(ours.get_alldata(), truth, rtol=0, atol=1e-6)
