"""Run a MODFLOW 6 simulation, as it stands on disk, for thousands of samples."""

from tdbcur_modflow.solver import Modflow

__all__ = ["Modflow"]
