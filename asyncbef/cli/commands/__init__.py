"""One module for each subcommand of `asyncbef`."""
