"""The Python back end: a tree of blocks becomes one generated function."""
