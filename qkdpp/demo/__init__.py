"""The demonstration: a real daemon, simulated controllers, and their example files."""
