"""The compiler from blocks to Python functions, which needs no extra."""
