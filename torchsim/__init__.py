"""Stacked intelligent metasurfaces whose layers move or bend, in PyTorch.

Only the names in `__init__.pyi` are public. Each is imported on first use, so that
`import torchsim` and `torchsim --help` do not wait for torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
