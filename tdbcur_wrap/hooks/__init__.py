"""All that touches pluggy or calls a solver."""
