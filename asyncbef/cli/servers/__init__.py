"""What the `serve` and `web` commands need to run as services: sockets, signals, workers and limits."""
