"""One hosted program: its life cycle, its timers, its host calls, and its pipes and streams."""
