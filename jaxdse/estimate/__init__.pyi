from .generator.calibration import Calibration as Calibration
from .generator.calibration import calibrate as calibrate
from .generator.states import GeneratorEstimate as GeneratorEstimate
from .generator.states import estimate_generator as estimate_generator
from .network.voltages import NetworkEstimate as NetworkEstimate
from .network.voltages import estimate_network as estimate_network
from .waveform.phasors import WaveformEstimate as WaveformEstimate
from .waveform.phasors import estimate_waveform as estimate_waveform
