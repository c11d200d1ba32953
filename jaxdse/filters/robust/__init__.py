"""Updates that withstand outliers. Start with `reweighting`, which holds the simplest.

`arckf` is the paper's filter and `arckf_repaired` ours, and both solve a `regression`. `jumps`
blames the prediction for a large innovation, and `sparse_jumps` finds out what is to `blame`.
"""
