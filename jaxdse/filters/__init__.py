"""Filters, their parts and their drivers. Nothing here knows of power systems."""
