"""The parts of speed.py. Each measurement runs in a process of its own."""
