"""Tuning that makes no quantity of any case more than 5 % worse. Start with `check`.

A `penalty` steers the descent away from harm. It cannot see what happens only in a rare run, or
what has no gradient, such as a lost track. So the result faces a `check` on many other seeds. If it
fails, a `repair` takes a shorter step, or searches widely without gradients.
"""
