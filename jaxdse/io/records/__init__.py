"""From a file's columns or channels to physical quantities in known units. Start with `generator`.

`network`, `area`, `waveform` and `profile` are the other kinds of record. The rest recognise
columns by their names, and convert them.
"""

from jaxdse.io.records.generator import GeneratorRecord, read_generator_record
from jaxdse.io.records.network import Meter, NetworkRecord, read_network_record
from jaxdse.io.records.profile import Profile, read_profile
from jaxdse.io.records.waveform import WaveformRecord, read_waveform_record

__all__ = [
    "GeneratorRecord",
    "Meter",
    "NetworkRecord",
    "Profile",
    "WaveformRecord",
    "read_generator_record",
    "read_network_record",
    "read_profile",
    "read_waveform_record",
]
