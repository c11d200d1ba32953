"""Filters for sensors that read a random share of their signal. Start with `ftekf`.

`rftekf` knows each realised share, `quadrature` their distribution, and `uniform_family` ties their
variance to their mean.
"""
