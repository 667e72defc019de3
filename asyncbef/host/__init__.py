"""Programs as cooperative tasks of one scheduler. `docs/architecture.md` is the guide to this package."""
