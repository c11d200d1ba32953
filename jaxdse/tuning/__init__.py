"""Tuning the numbers of a filter or a model by gradient."""
