"""Ready flowgraphs, and the functions behind each command.

Names load on first use, from the list in ``__init__.pyi``, which keeps the command line quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
