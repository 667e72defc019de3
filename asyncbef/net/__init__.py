"""Programs behind sockets, HTTP and WebSocket. Clients are taken to be hostile."""
