"""`serve`: the application's program on TCP, Unix and TLS sockets."""
