"""The ways of executing a program, and the choice between them.

`driver` runs a machine, `tiering` decides which engine goes next, and `cache` and `linker` keep compiled code.
"""
