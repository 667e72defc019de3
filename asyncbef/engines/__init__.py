"""The ways of executing a program, and the choice between them.

`driver` runs a machine, `tiering` picks the next engine, and `cache` and `linker` keep compiled code.
"""
