"""Reading users' files. Start with `records/generator.py` or `cases/loading.py`.

cases/      systems and machines: our own formats, MATPOWER, and PSS/E's raw and dyr
tables/     any CSV file or workbook, to columns of numbers
comtrade/   fault recorders' files, to channels
records/    columns and channels, to physical quantities
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
