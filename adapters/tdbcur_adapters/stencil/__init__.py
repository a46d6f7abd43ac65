"""Finite differences on a regular grid: the `adapter`, its `boundaries`, their `ghosts`, and the usual `weights`."""
