"""Machines and their controls, per unit on the machine's base. Start with `machines`.

`exciters`, `governors` and `stabilisers` are built from `blocks`. `parameters` gives each number a
unit and a range, and `groups` evaluates all devices of a kind at once.
"""
