"""The device file: its model, reading it, and what it means."""
