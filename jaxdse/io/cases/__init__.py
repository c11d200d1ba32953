"""Cases and machines from files: our own formats, MATPOWER and PSS/E."""

from jaxdse.io.cases.loading import load_case, save_case
from jaxdse.io.cases.machine_file import load_machine, save_machine

__all__ = ["load_case", "load_machine", "save_case", "save_machine"]
