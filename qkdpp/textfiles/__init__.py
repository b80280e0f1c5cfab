"""Text files as people really save them: encodings, TOML, tables and numbers."""
