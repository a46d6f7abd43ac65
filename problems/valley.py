"""A MODFLOW 6 model, written by flopy, and the loop that runs the program `mf6` on it.

Two layers, the upper unconfined, with a river, drains, recharge, a general head on one side and three wells. The
uncertain input is `conductivity(n)`, which is K; K33 is a tenth of it.
"""

import subprocess
from pathlib import Path

import flopy
import numpy as np

from problems.implicit_cases import expansion

WELLS = (0.5, 0.4, 900), (0.75, 0.25, 600), (0.8, 0.55, 500)
MONTH = 30.0


def conductivity(n=120, terms=30):
    modes = np.ascontiguousarray(expansion(n, 0.25, terms, 2))
    return lambda params: 5 * np.exp(0.7 * (modes @ params["xi"])) * np.ones((2, 1, 1))


def inputs(n=120, terms=30):
    k = conductivity(n, terms)
    return {"npf/k": k, "npf/k33": lambda params: k(params) / 10}


def write(folder, n=120, newton=False, k=5.0, periods=1):
    """The first period is steady. Any others are months, with a wet season and a season of heavy pumping."""
    sim, m, w = flopy.mf6.MFSimulation(sim_ws=str(folder), verbosity_level=0), flopy.mf6, 3000 / n
    m.ModflowTdis(sim, nper=periods, perioddata=[(MONTH if periods > 1 else 1.0, 1, 1.0)] * periods)
    m.ModflowIms(
        sim,
        outer_dvclose=1e-5,
        inner_dvclose=1e-6,
        outer_maximum=200,
        inner_maximum=300,
        rcloserecord=1e-2,
        linear_acceleration="bicgstab" if newton else "cg",
    )
    gwf = m.ModflowGwf(sim, modelname="m", newtonoptions="newton" if newton else None)
    m.ModflowGwfdis(gwf, nlay=2, nrow=n, ncol=n, delr=w, delc=w, top=365, botm=[325, 290])
    m.ModflowGwfic(gwf, strt=350)
    m.ModflowGwfnpf(gwf, icelltype=[1, 0], k=k, k33=k / 10)
    if periods > 1:
        m.ModflowGwfsto(gwf, iconvert=[1, 0], ss=1e-5, sy=0.1, steady_state={0: True}, transient={1: True})
    seasons = 0.8 * np.sin(2 * np.pi * np.arange(periods) / 12)
    m.ModflowGwfrcha(gwf, recharge={i: 5e-4 * (1 + season) for i, season in enumerate(seasons)})
    m.ModflowGwfghb(gwf, stress_period_data=[((1, i, 0), 351, 4 * w) for i in range(n)])
    river = [((0, i, int(n * (0.75 + 0.1 * np.sin(6 * i / n)))), 349 - i / n, 2 * w, 347 - i / n) for i in range(n)]
    m.ModflowGwfriv(gwf, stress_period_data=river)
    drains = [((0, i, j), 350.2, 0.002 * w * w) for i in range(n // 10, n // 4) for j in range(n // 4, n // 2)]
    m.ModflowGwfdrn(gwf, stress_period_data=drains)
    wells = [[((1, int(a * n), int(b * n)), -q * (1 - season)) for a, b, q in WELLS] for season in seasons]
    m.ModflowGwfwel(gwf, stress_period_data=dict(enumerate(wells)))
    m.ModflowGwfoc(gwf, head_filerecord="m.hds", saverecord=[("HEAD", "LAST")])
    sim.write_simulation(silent=True)


def run_program(folder, name="m"):
    """The heads that `mf6` saves, as (times, layers, ...)."""
    subprocess.run("mf6", cwd=folder, check=True, capture_output=True)
    with flopy.utils.HeadFile(Path(folder, f"{name}.hds")) as heads:
        return heads.get_alldata()
