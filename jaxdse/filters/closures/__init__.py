"""The outside variables that a user's functions read, which `jit` alone would not see change.

Start with `snapshot`. `variables` finds them, and `values` compares and copies what they hold.
"""
