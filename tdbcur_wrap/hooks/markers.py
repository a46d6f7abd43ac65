"""The marks on a hook's specification and on its implementation."""

import pluggy

PROJECT = "tdbcur"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""Mark a function or a method as the hook of its name. It is pluggy's marker, and returns the function unchanged."""
