"""The ways of executing a program, and the choice between them.

`driver` runs a machine, `tiering` picks the next engine, and `cache` and `linker` keep compiled code.

Machines pickled by early releases name `driver.Driver`, `linker.Linker`, and the classes of `tiering` and
`cache`, so those names must stay.
"""
