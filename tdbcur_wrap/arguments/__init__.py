"""The other arguments of a run. They are checked here, once, and inner code trusts them."""
