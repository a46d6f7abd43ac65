"""Ready-made hooks for kinds of solver. Of `tdbcur_wrap` they import only the public names."""

from tdbcur_adapters.coupled import Coupled
from tdbcur_adapters.legacy.executable import Executable
from tdbcur_adapters.legacy.patches import Patches
from tdbcur_adapters.legacy.sealed import Sealed
from tdbcur_adapters.opaque.adapter import Opaque
from tdbcur_adapters.sparse import Sparse
from tdbcur_adapters.spectral import Spectral, chebyshev, fourier
from tdbcur_adapters.stencil.adapter import Stencil
from tdbcur_adapters.stencil.boundaries import Dirichlet, Neumann
from tdbcur_adapters.stencil.weights import central, laplacian, upwind
from tdbcur_adapters.traced.adapter import Traced
from tdbcur_adapters.traced.assembly import assembler

__all__ = [
    "Coupled",
    "Dirichlet",
    "Executable",
    "Neumann",
    "Opaque",
    "Patches",
    "Sealed",
    "Sparse",
    "Spectral",
    "Stencil",
    "Traced",
    "assembler",
    "central",
    "chebyshev",
    "fourier",
    "laplacian",
    "upwind",
]
