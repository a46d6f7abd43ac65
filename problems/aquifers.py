"""Small MODFLOW 6 models, with every package and option that the plugin's rows serve, and some that they do not.

`write(folder, options, values)` has flopy put the `values` into the files, so that `mf6` gives the true answer.
"""

import flopy
import numpy as np

SHAPE = NLAY, NROW, NCOL = 3, 9, 11
WIDTHS, HEIGHTS = np.linspace(80, 130, NCOL), np.linspace(120, 90, NROW)
Y, X = np.meshgrid(np.linspace(0, 1, NROW), np.linspace(0, 1, NCOL), indexing="ij")
TOP = 42 + 3 * X
BOTTOMS = np.array([22 + 2 * Y, 10 + X, -8 + 0 * X])
WELLS, RIVER = [(2, 4, 4), (1, 6, 7), (0, 2, 5)], [(0, i, 8) for i in range(NROW)]
DRAINS, EDGE = [(0, i, j) for i in (1, 2) for j in (2, 3, 4)], [(2, NROW - 1, j) for j in range(1, 6)]
PERIODS = [(1.0, 1, 1.0), (40.0, 3, 1.5), (25.0, 1, 1.0), (30.0, 2, 1.0)]


def conductivity(params):
    a, b, c = params["xi"][:3]
    return (
        6
        * np.exp(0.4 * (a * np.cos(3 * X) + b * np.sin(2 * Y)))
        * np.array([1, 0.3 * np.exp(0.3 * c), 2])[:, None, None]
    )


# What the files hold, unless a test puts other values there.
USUAL = {
    "npf/k": conductivity({"xi": np.zeros(3)}),
    "npf/k33": 0.2,
    "sto/ss": 2e-5,
    "sto/sy": 0.12,
    "rcha/recharge": 6e-4 * (1 + X),
    "wel/q": np.array([-300.0, -150.0, -40.0]),
    "riv/cond": np.full(NROW, 150.0),
    "drn/cond": 60.0,
    "ghb/cond": 40.0,
    "evt/rate": 8e-4,
    "chd/head": 33.0,
}


def options(words="", **packages):
    """Words that `write` knows, and further arguments for the packages of these names."""
    return {word: {} for word in words.split()} | packages


def write(folder, on, values=None):
    v, m = USUAL | (values or {}), flopy.mf6
    sim = m.MFSimulation(sim_ws=str(folder), verbosity_level=0)
    periods = PERIODS[:1] if "steady" in on else PERIODS
    tdis = m.ModflowTdis(sim, nper=len(periods), perioddata=periods)
    if "ats" in on:
        tdis.ats.initialize(maxats=1, perioddata=[(1, 5.0, 1.0, 20.0, 2.0, 2.0)])
    solver = {"outer_dvclose": 1e-8, "inner_dvclose": 1e-10, "outer_maximum": 200, "inner_maximum": 200}
    m.ModflowIms(sim, **solver | {"linear_acceleration": "bicgstab", "rcloserecord": 1e-6} | on.get("ims", {}))
    gwf = m.ModflowGwf(sim, modelname="m", newtonoptions="newton under_relaxation" if "newton" in on else None)
    shaped, cell = _grid(gwf, on)

    def listed(cells, *columns):
        return [(cell(own), *(np.broadcast_to(each, len(cells))[i] for each in columns)) for i, own in enumerate(cells)]

    def by_period(data):
        return {period: each for period, each in data.items() if period < len(periods)}

    m.ModflowGwfic(gwf, strt=shaped(np.where(X + Y < 0.25, 20.0, 36.0) if "dry_start" in on else 36.0))
    types = 0 if "confined" in on else [1, 1, 0]
    arrays = {key[4:]: shaped(each) for key, each in v.items() if key.startswith("npf/") and each is not None}
    m.ModflowGwfnpf(gwf, **{"icelltype": types} | arrays | on.get("npf", {}))
    if "steady" not in on:
        storage = {"iconvert": types, "ss": shaped(v["sto/ss"]), "sy": shaped(v["sto/sy"])}
        m.ModflowGwfsto(gwf, steady_state={0: True}, transient={1: True}, **storage | on.get("sto", {}))
    rain = shaped(v["rcha/recharge"])[0]
    m.ModflowGwfrcha(
        gwf, recharge={i: rain * share for i, share in on.get("seasons", {0: 1}).items()}, **on.get("rcha", {})
    )

    scaled = {"auxiliary": ["depth", "times"], "auxmultname": "times"} if "aux" in on else {}
    extra = (0.8, 1.3) if scaled else ()
    west, wells = [(1, i, 0) for i in range(2, NROW)], listed(WELLS, v["wel/q"], *extra)
    held = {0: listed(west, v["chd/head"]), 2: listed(west[2:], v["chd/head"])}
    m.ModflowGwfchd(gwf, stress_period_data=by_period(held))
    pumping = by_period(
        {0: wells, 1: wells if "wel/q in 1" not in v else listed(WELLS, v["wel/q in 1"], *extra), 3: []}
    )
    m.ModflowGwfwel(gwf, stress_period_data=pumping, **scaled | on.get("wel", {}))
    stage = ["stage"] * NROW if "series" in on else np.linspace(34, 36, NROW)
    riv = m.ModflowGwfriv(
        gwf, stress_period_data=listed(RIVER, stage, v["riv/cond"], np.linspace(31, 33.9, NROW), *extra), **scaled
    )
    if "series" in on:
        riv.ts.initialize(
            timeseries=[(0.0, 34.0), (50.0, 37.0), (99.0, 35.0)],
            time_series_namerecord="stage",
            interpolation_methodrecord="linear",
        )
    m.ModflowGwfdrn(gwf, stress_period_data=listed(DRAINS, 34.3, v["drn/cond"], *extra), **scaled | on.get("drn", {}))
    m.ModflowGwfghb(gwf, stress_period_data=listed(EDGE, 32.0, v["ghb/cond"], *extra), **scaled)
    if "segments" in on:
        cells = [(0, i, j) for i in range(3, 7) for j in range(2, 8)]
        data = listed(cells, np.linspace(33, 39, len(cells)), v["evt/rate"], 4.0, 0.2, 0.6, 0.7, 0.2, 0.9)
        m.ModflowGwfevt(gwf, nseg=3, surf_rate_specified=True, stress_period_data=data)
    else:
        m.ModflowGwfevta(gwf, surface=shaped(TOP - 7)[0], rate=v["evt/rate"], depth=4.0, **on.get("evta", {}))
    if "hfb" in on:
        walls = [(cell((k, i, 5)), cell((k, i, 6)), [2e-3, -0.1][i % 2]) for k in (0, 2) for i in range(1, 7)]
        m.ModflowGwfhfb(gwf, stress_period_data=by_period({0: walls, 2: walls[3:] + walls[-2:]}))
    if "maw" in on:
        links = [(0, k, cell((k, 5, 2)), 40.0, -8.0, 1.0, 0.3) for k in (1, 2)]
        links = [(well, i, *rest) for i, (well, _, *rest) in enumerate(links)]
        m.ModflowGwfmaw(
            gwf,
            nmawwells=1,
            packagedata=[(0, 0.2, -8.0, 36.0, "THIEM", 2)],
            connectiondata=links,
            perioddata=[(0, "rate", -400.0)],
        )
    m.ModflowGwfoc(gwf, head_filerecord="m.hds", saverecord=[("HEAD", "LAST" if "ats" in on else "ALL")])
    if "external" in on:
        sim.set_all_data_external(external_data_folder="data", binary=on["external"].get("binary", False))
    sim.write_simulation(silent=True)


def _grid(gwf, on):
    """It returns functions that take an array, and a cell, from layers, rows and columns to this grid."""
    domain, bottoms = np.ones(SHAPE, int), BOTTOMS.copy()
    if "inactive" in on:
        domain[:, :2, -2:], domain[0, -1, :2], domain[1, 3, 2:4] = 0, 0, -1
    if "hill" in on:  # the top layer's bottom rises through the water table
        bottoms[0] += 18 * np.exp(-((X - 0.4) ** 2 + (Y - 0.75) ** 2) / 0.04)
    if "ledge" in on:  # it is above the water table in every sample, though not above the first heads
        bottoms[0, 5:8, 1:3] = 35.8
    if "disv" not in on:
        flopy.mf6.ModflowGwfdis(
            gwf, nlay=NLAY, nrow=NROW, ncol=NCOL, delr=WIDTHS, delc=HEIGHTS, top=TOP, botm=bottoms, idomain=domain
        )
        return lambda values: np.broadcast_to(values, SHAPE).copy(), lambda cell: cell
    x, y = np.meshgrid(np.append(0, np.cumsum(WIDTHS)), -np.append(0, np.cumsum(HEIGHTS)))
    x, y = (each.ravel() + np.random.default_rng(seed).uniform(-15, 15, x.size) for seed, each in enumerate((x, y)))
    first = (np.arange(NROW)[:, None] * (NCOL + 1) + np.arange(NCOL)).ravel()
    corners = first[:, None] + [0, 1, NCOL + 2, NCOL + 1]
    flopy.mf6.ModflowGwfdisv(
        gwf,
        nlay=NLAY,
        ncpl=NROW * NCOL,
        nvert=x.size,
        top=TOP.ravel(),
        botm=bottoms.reshape(NLAY, -1),
        idomain=domain.reshape(NLAY, -1),
        vertices=[(i, *point) for i, point in enumerate(zip(x, y, strict=True))],
        cell2d=[(i, x[own].mean(), y[own].mean(), 4, *own) for i, own in enumerate(corners)],
    )
    return lambda values: np.broadcast_to(values, SHAPE).reshape(NLAY, -1).copy(), lambda cell: (
        cell[0],
        cell[1] * NCOL + cell[2],
    )
