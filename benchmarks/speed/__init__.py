"""Speed and memory beside the baselines, on one thread. `python -m speed` runs every case."""
