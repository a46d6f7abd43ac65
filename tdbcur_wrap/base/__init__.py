"""What every layer shares: array types, checks of single values, the memory limit, threads and signals."""
