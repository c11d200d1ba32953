from ._config import configure as configure
from ._errors import InputError as InputError
from ._errors import Notice as Notice
