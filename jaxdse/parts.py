"""The parts that a `Filter` is assembled from, and the types that a new part works with."""

from jaxdse.filters.core.kalman import Kalman
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.moments import Cubature, Linearisation, Moments, Taylor, Unscented
from jaxdse.filters.core.places import (
    Adaptation,
    Evidence,
    Forecast,
    Frame,
    Intact,
    Prediction,
    Sensor,
    Transition,
)
from jaxdse.filters.core.widening import Widening
from jaxdse.filters.fading.ftekf import Fading, KnownFading
from jaxdse.filters.fading.quadrature import Quadrature
from jaxdse.filters.fading.rftekf import StampedFading
from jaxdse.filters.fading.uniform_family import UniformFamily
from jaxdse.filters.forecasting.h_infinity import HInfinity, SwitchedHInfinity
from jaxdse.filters.forecasting.holt import Holt
from jaxdse.filters.forecasting.innovation_gate import InnovationGate
from jaxdse.filters.forecasting.sage_husa import ExponentialSageHusa, SageHusa
from jaxdse.filters.learned.gain import LearnedGain
from jaxdse.filters.learned.robust import LearnedRobust
from jaxdse.filters.plain.iterated import Iterated
from jaxdse.filters.plain.least_squares import LeastSquares
from jaxdse.filters.robust.arckf import GM
from jaxdse.filters.robust.arckf_repaired import RepairedGM
from jaxdse.filters.robust.reweighting import Gate, Huber, StudentT, WeightedLikelihood
from jaxdse.filters.robust.sparse_jumps import SparseJumps
from jaxdse.filters.unknown_inputs.random_walk import RandomWalk
from jaxdse.filters.unknown_inputs.ukf_ui import GuessedInputs, UnknownInput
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
    "LearnedGain",
    "LearnedRobust",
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
    "SparseJumps",
    "StampedFading",
    "StudentT",
    "SwitchedHInfinity",
    "Taylor",
    "Transition",
    "UniformFamily",
    "UnknownInput",
    "Unscented",
    "WeightedLikelihood",
    "Widening",
]
