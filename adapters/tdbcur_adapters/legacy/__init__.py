"""Solvers that cannot be opened: a compiled kernel (`patches`), whole runs (`sealed`) and a program (`executable`)."""
