"""What both compilers share: turning a path through the playfield into blocks of simple operations."""
