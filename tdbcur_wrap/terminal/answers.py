"""The commands that answer questions about a saved result."""

import argparse
import re
from pathlib import Path
from typing import Any

from tdbcur_wrap.api import load
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.quantities import Function
from tdbcur_wrap.results.record import PLOTS
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.results.table import write_observations, write_table
from tdbcur_wrap.sampling.samples import make_samples
from tdbcur_wrap.storage.atomic import replacing
from tdbcur_wrap.tables.files import read_samples
from tdbcur_wrap.terminal import report
from tdbcur_wrap.terminal.outputs import check_outputs
from tdbcur_wrap.terminal.quantity import FORMS, make_quantity, title_of
from tdbcur_wrap.terminal.targets import file_of

# For each format of `export`: the options that it needs, and the others that it takes.
EXPORTS = {
    ".csv": ({"quantity"}, {"time"}),
    ".vtu": ({"mesh"}, {"time", "quantiles", "sobol"}),
    ".nc": (set(), {"coords", "quantiles", "sobol"}),
}


def _sobol(options: argparse.Namespace) -> None:
    solution = load(options.file)
    if options.observations:
        if options.quantity:
            raise InputError("--observations and --quantity each say what to analyse. Give one of the two.")
        print(report.series_sensitivities(solution, options.time))
        return
    for name, function in _quantities(options, solution).items() or [(None, None)]:
        indices = solution.sobol(function, options.time)
        print(report.sensitivities(indices, name, solution._state(options.time)), end="\n\n", flush=True)


def _emulate(options: argparse.Namespace) -> None:
    if bool(options.out) != bool(options.samples) or bool(options.out) != bool(options.quantity):
        raise InputError("--samples, --quantity and --out go together. Give all three, or none for the error alone.")
    check_outputs(None, options.out, reading=_inputs(options))
    solution = load(options.file)
    quantities, new = _quantities(options, solution), options.samples and make_samples(options.samples)
    emulator = solution.emulator(options.time)
    report.show({"emulator error": f"{emulator.error:.2e} on samples that it was not fitted to"})
    if new:
        write_table(options.out, emulator(new.values), new.values, quantities)
        report.show({"table": str(options.out)})


def _export(options: argparse.Namespace) -> None:
    if (suffix := options.out.suffix.lower()) not in EXPORTS:
        raise InputError(f"Cannot tell a format from the name {options.out}. End it with {', '.join(EXPORTS)}.")
    if options.observations and suffix != ".csv":
        raise InputError("--observations writes a .csv file. A .nc file has them without it.")
    needed, allowed = (set(), set()) if options.observations else EXPORTS[suffix]
    given = {name for pair in EXPORTS.values() for name in set().union(*pair) if getattr(options, name) is not None}
    for name in sorted(needed - given):
        raise InputError(f"A {suffix} file needs --{name}. Add it.")
    for name in sorted(given - needed - allowed):
        raise InputError(f"--{name} has no use in a {suffix} file. Leave it out, or choose another format.")
    check_outputs(None, options.out, reading=_inputs(options))
    solution, more = load(options.file), {"quantiles": options.quantiles, "sobol": bool(options.sobol)}
    if options.observations:
        write_observations(options.out, solution._series, solution.final._kept)
    elif suffix == ".csv":
        solution.save_csv(options.out, _quantities(options, solution), options.time)
    elif suffix == ".vtu":
        solution.save_mesh(options.out, options.mesh, options.time, **more)
    else:
        data = solution.to_xarray(_coords(options), **more)
        if odd := [name for name in data.coords if not re.fullmatch(r"\w[^/\x00-\x1f]*(?<! )", name)]:
            raise InputError(f"NetCDF cannot hold the name {odd[0]!r}. Rename that column of {options.coords}.")
        with replacing(options.out) as temporary:
            temporary.write_bytes(data.to_netcdf(engine="h5netcdf"))  # HDF5 itself may crash on a full disk
    report.show({"written": str(options.out)})


def _plot(options: argparse.Namespace) -> None:
    from tdbcur_wrap.terminal.figure import save_figure  # Matplotlib is slow to import

    check_outputs(options.out, reading=_inputs(options))
    if len(options.quantity or ()) > 1:
        raise InputError("A figure shows one quantity. Give --quantity once.")
    solution = load(options.file)
    function = next(iter(_quantities(options, solution).values()), None)
    figure = solution.plot(options.kind, function, options.time, coords=_coords(options), mesh=options.mesh)
    save_figure(figure, options.out)
    report.show({"figure": str(options.out)})


def _inputs(options: argparse.Namespace) -> list[Any]:
    named = [getattr(options, name, None) for name in ("file", "samples", "mesh", "coords")]
    return [*named, *map(file_of, options.quantity or ())]


def _quantities(options: argparse.Namespace, solution: Solution) -> dict[str, Function]:
    return {title_of(text): make_quantity(text, solution.final._layout) for text in options.quantity or ()}


def _coords(options: argparse.Namespace) -> Any:
    if options.coords is None:
        return None
    if not isinstance(coords := read_samples(options.coords), dict):
        raise InputError(
            f"The coordinates in {options.coords} have no names. Add a header, or use np.savez(file, x=x)."
        )
    return coords


COMMANDS = {
    _sobol: "print the Sobol indices of a saved result",
    _emulate: "predict quantities for new samples from a saved result",
    _export: "write a saved result's statistics as .nc or .vtu, or its samples' quantities as .csv",
    _plot: "draw a saved result's spread, quantile bands, Sobol indices or observations",
}


def add_options(made: dict[Any, argparse.ArgumentParser]) -> None:
    """To the parser of each of `COMMANDS`."""
    for command in COMMANDS:
        add = made[command].add_argument
        add("file", metavar="FILE", help="a saved result")
        add("--quantity", action="append", metavar="Q", help=FORMS)
        add("--time", type=float, metavar="T", help="a kept time (default: the last)")
        if command is not _sobol:
            add("--out", type=Path, metavar="FILE", required=command is not _emulate, help="the file to write")
        if command in (_export, _plot):
            add("--coords", type=Path, metavar="FILE", help="named coordinates, as in a file from np.savez")
            add("--mesh", type=Path, metavar="FILE", help="a mesh, in a format that meshio reads")
    for command in _sobol, _export:
        made[command].add_argument("--observations", action="store_true", help="take the observed series")
    made[_emulate].add_argument("--samples", metavar="FILE", help="the new samples")
    made[_export].add_argument("--quantiles", type=float, nargs="+", metavar="LEVEL", help="add these, from 0 to 1")
    made[_export].add_argument("--sobol", action="store_true", default=None, help="add the Sobol indices")
    made[_plot].add_argument("--kind", choices=PLOTS, default=PLOTS[0], help=f"what to draw (default: {PLOTS[0]})")
