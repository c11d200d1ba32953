"""Filters for a model with inputs that nobody measures. Start with `random_walk`, the simpler way.

`ukf_ui` holds the paper's filters, and `input_rank` the condition that they need.
"""
