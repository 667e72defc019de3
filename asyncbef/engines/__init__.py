"""The engines, and the policy that picks among them. They act on a `State` and do no I/O."""
