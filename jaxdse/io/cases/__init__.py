"""Cases and machines from files. Start with `loading`, or with `machine_file` for one machine.

`adapter` turns a `matpower` or `raw` file into a case, and holds it against its `stored_solution`.
`dyr` adds the devices, from the `dyr_records` that `dyr_models` lists.
"""

from jaxdse.io.cases.loading import load_case, save_case
from jaxdse.io.cases.machine_file import load_machine, save_machine

__all__ = ["load_case", "load_machine", "save_case", "save_machine"]
