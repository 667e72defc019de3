"""The parts of game_server.py: its rules, a running match, a match's file, and the page."""
