"""What all studies share. Start with `scenarios`, then `compare`.

`lineup` turns a user's choices into a scenario and its `contenders`, which are `estimators`.
`seeding` makes the trials, `judging` scores one run, and `scoring` many. `tune` and `sweep` are the
other two things to do with a study, and `results/` holds what comes out.
"""
