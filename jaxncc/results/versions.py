"""The software that made a result."""

import platform
import sys

_PACKAGES = ("jaxncc", "jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic")


def versions() -> dict[str, str]:
    """The version of Python and of each package that a fit has imported."""
    loaded = {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    return loaded | {"Python": platform.python_version()}
