"""The filters. Nothing here knows of power systems.

core/            the one recursion, and the places in it that a part can fill: start here
drivers/         running a filter on a record, a batch or live samples, and smoothing
closures/        the outside variables that a user's functions read
plain/           the EKF, UKF and CKF, iteration, and least squares
fading/          FTEKF and RFTEKF
robust/          ARCKF, and other updates that withstand outliers
forecasting/     AHEKF, with Holt's forecast, the H-infinity updates and Sage-Husa
unknown_inputs/  UKF-UI, CKF-UI and random walks
learned/         the trained robust update, a learned gain, and a residual for f
"""
