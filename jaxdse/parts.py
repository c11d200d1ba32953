"""The parts that a `Filter` is assembled from, and the types that a new part works with."""

from jaxdse.filters.arckf import GM
from jaxdse.filters.arckf_repaired import RepairedGM
from jaxdse.filters.fading import Fading, KnownFading
from jaxdse.filters.families import UniformFamily
from jaxdse.filters.h_infinity import HInfinity, SwitchedHInfinity
from jaxdse.filters.holt import Holt
from jaxdse.filters.inflation import InnovationGate
from jaxdse.filters.iterated import Iterated
from jaxdse.filters.least_squares import LeastSquares
from jaxdse.filters.measurement import Measurement
from jaxdse.filters.moments import Cubature, Linearisation, Moments, Taylor, Unscented
from jaxdse.filters.parts import (
    Adaptation,
    Evidence,
    Forecast,
    Frame,
    Intact,
    Prediction,
    Sensor,
    Transition,
)
from jaxdse.filters.quadrature import Quadrature
from jaxdse.filters.random_walk import RandomWalk
from jaxdse.filters.reweighting import Gate, Huber, StudentT, WeightedLikelihood
from jaxdse.filters.rftekf import StampedFading
from jaxdse.filters.sage_husa import ExponentialSageHusa, SageHusa
from jaxdse.filters.unknown_inputs import GuessedInputs, UnknownInput
from jaxdse.filters.updates import Kalman
from jaxdse.models.network_drift import InjectionDrift

__all__ = [
    "GM",
    "Adaptation",
    "Cubature",
    "Evidence",
    "ExponentialSageHusa",
    "Fading",
    "Forecast",
    "Frame",
    "Gate",
    "GuessedInputs",
    "HInfinity",
    "Holt",
    "Huber",
    "InjectionDrift",
    "InnovationGate",
    "Intact",
    "Iterated",
    "Kalman",
    "KnownFading",
    "LeastSquares",
    "Linearisation",
    "Measurement",
    "Moments",
    "Prediction",
    "Quadrature",
    "RandomWalk",
    "RepairedGM",
    "SageHusa",
    "Sensor",
    "StampedFading",
    "StudentT",
    "SwitchedHInfinity",
    "Taylor",
    "Transition",
    "UniformFamily",
    "UnknownInput",
    "Unscented",
    "WeightedLikelihood",
]
