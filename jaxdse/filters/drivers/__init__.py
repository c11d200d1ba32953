"""The ways to run a filter. Start with `record`, which holds the one loop over time.

`batch`, `live` and `smoother` are the others. Every one takes its arguments through `problem` and
`checks`. `forms` chooses between covariances and their roots, by what `stiffness` finds.
"""
