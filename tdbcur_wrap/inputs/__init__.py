"""The boundary: what a user passes is checked here, once, and inner code trusts it."""
