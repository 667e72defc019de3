"""Running many programs on one event loop: `Host`, `Process` and `run`, ticks, and saved hosts."""
