"""Corrupted sensors, and statistics over seeds. Nothing here knows of power systems."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
