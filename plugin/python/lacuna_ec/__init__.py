"""Makes Lacuna's codes ec_types of PyECLib, and so of Swift, and serves the stock ones on request.

lacuna_ec.pth runs watch() at the start of every Python program. So this file imports nothing that
is not loaded already, and all else waits until the program imports PyECLib.
"""
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any, Optional, Sequence

# The modules that we wait for, and the function of hook.py that extends each.
EXTENDERS = {'pyeclib.ec_iface': 'extend_pyeclib', 'swift.common.storage_policy': 'extend_swift'}


class _Loader:
    """Loads a module with its own loader, and then extends it."""

    def __init__(self, loader: 'Any') -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> 'Any':
        return getattr(self.__dict__.get('_loader'), name)

    def exec_module(self, module: 'Any') -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        try:
            from lacuna_ec import hook
            getattr(hook, EXTENDERS[module.__name__])(module)
        except Exception:
            pass  # The program goes on without us; `python3 -m lacuna_ec` shows the reason.


class _Finder:
    """Finds nothing itself: it only gives those modules a _Loader."""

    def find_spec(self, name: str, path: 'Optional[Sequence[str]]',
                  target: 'Optional[ModuleType]' = None) -> 'Optional[ModuleSpec]':
        if name not in EXTENDERS:
            return None
        finder: 'Any'
        for finder in sys.meta_path[sys.meta_path.index(self) + 1:]:
            spec: 'Any' = hasattr(finder, 'find_spec') and finder.find_spec(name, path, target)
            if spec:
                if hasattr(spec.loader, 'exec_module'):
                    spec.loader = _Loader(spec.loader)
                return spec  # type: ignore[no-any-return]
        return None


def watch() -> None:
    """Arrange for PyECLib to learn our ec_types when it is imported."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
