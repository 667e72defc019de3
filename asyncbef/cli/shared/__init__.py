"""What several commands use: options, loading files, the standard streams and messages."""
