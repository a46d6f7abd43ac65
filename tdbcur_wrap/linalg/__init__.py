"""The linear algebra. It knows nothing of hooks, files or the terminal."""
