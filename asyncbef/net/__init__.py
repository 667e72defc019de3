"""Serving programs over a network. The modules here are what the socket and web servers share."""
