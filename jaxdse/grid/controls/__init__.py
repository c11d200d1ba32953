"""Exciters, governors and stabilisers, per unit on their machine's base."""
