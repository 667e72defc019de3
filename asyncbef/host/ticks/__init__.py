"""A ticked host: the order of its programs in a tick, and what their pipes show meanwhile."""
