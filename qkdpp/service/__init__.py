"""The daemon. A block goes one way: bytes, report, pair, decide, journal, publish."""
