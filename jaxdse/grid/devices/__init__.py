"""Machines, inverters, controls and loads, per unit on their own base. Start with `machines`.

`subtransient` has the detailed machines. `exciters`, `governors`, `stabilisers` and `inverters` are
built from `blocks`. `parameters` gives each number a unit and a range, `roles` lists the models,
and `groups` evaluates all devices of a kind at once.
"""
