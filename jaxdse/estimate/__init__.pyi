from .calibration import Calibration as Calibration
from .calibration import calibrate as calibrate
from .generator import GeneratorEstimate as GeneratorEstimate
from .generator import estimate_generator as estimate_generator
from .network import NetworkEstimate as NetworkEstimate
from .network import estimate_network as estimate_network
from .waveform import WaveformEstimate as WaveformEstimate
from .waveform import estimate_waveform as estimate_waveform
