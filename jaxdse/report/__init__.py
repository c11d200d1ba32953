"""Tables, figures and result files. Start with `style` and `tables`, which all the others use.

`files` says what a study's command writes. Each other file draws one command's or study's results.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
