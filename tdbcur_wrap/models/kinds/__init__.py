"""One module for each kind of solver. Every module here is imported, so a new kind needs no entry elsewhere."""
