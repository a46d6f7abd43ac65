"""The adapters' error."""

from tdbcur_wrap import TdbCurError


class AdapterError(TdbCurError):
    """An adapter was given something that it cannot use or cannot restrict to a few rows."""
