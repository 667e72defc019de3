"""The plain interpreter in Python, which defines the language. Every other engine must agree with it."""
