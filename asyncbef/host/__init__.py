"""Programs as tasks on an event loop."""
