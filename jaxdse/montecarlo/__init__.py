"""Corrupted sensors, and statistics over seeds. Nothing here knows of power systems."""
