"""Ready-made hooks for kinds of solver. They use only what `tdbcur_wrap` offers to anyone."""

from tdbcur_adapters.sparse import Sparse

__all__ = ["Sparse"]
