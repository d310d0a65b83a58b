"""Optional dependencies, imported when they are used."""

import importlib
from types import ModuleType

_EXTRAS = {
    "array_api_compat": "arrays",
    "matplotlib": "plot",
    "PIL": "images",
    "tifffile": "images",
    "imagecodecs": "images",
    "astropy": "fits",
    "h5py": "hdf5",
    "pyproximal": "proximal",
}


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'{purpose} needs {package}; install it with: pip install "kronprec[{_EXTRAS[package]}]"', name=package
        ) from error
