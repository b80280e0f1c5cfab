"""Speed and memory, each against a baseline from the same run. `make bench` runs them all."""
