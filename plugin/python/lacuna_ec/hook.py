"""Teaches a PyECLib or Swift that has just loaded to use our driver.

That goes for our own ec_types, and for the stock ones that the operator has named. All others are
left alone.
"""
import enum
import functools
import importlib
import sys
from typing import Any

from lacuna_ec import _coder

# Stands where PyECLib keeps a member of its own enum. The values are backend ids.
ECType = enum.Enum('ECType', {**_coder.OWN_TYPES, **_coder.STOCK_TYPES})  # type: ignore[misc]


def served_types() -> list[str]:
    """The stock ec_types that we are to code. Raises ValueError if an unknown one is named."""
    conf = getattr(sys.modules.get('swift.common.utils'), 'SWIFT_CONF_FILE', _coder.SWIFT_CONF)
    named, unknown = _coder.serving(conf)
    if unknown:
        raise ValueError(f'Lacuna cannot serve {unknown!r}, which $LACUNA_SERVE or [lacuna] in '
                         f'{conf} names. The one option there is "serve", which takes any of '
                         f'{", ".join(_coder.STOCK_TYPES)}')
    return [name for name in _coder.STOCK_TYPES if name in named]


def available_types() -> list[str]:
    """Ours and the served ones. A mistake in the list is reported once a driver is made."""
    try:
        return [*_coder.OWN_TYPES, *served_types()]
    except ValueError:
        return [*_coder.OWN_TYPES]


def list_types(interface: Any) -> None:
    """A served ec_type is valid even where its own library is missing."""
    available = available_types()
    for names in (interface.ALL_EC_TYPES, interface.VALID_EC_TYPES):
        names.extend([name for name in available if name not in names])


def extend_pyeclib(interface: Any) -> None:
    """Extend pyeclib.ec_iface. If our driver cannot be imported, raise and change nothing."""
    importlib.import_module('lacuna_ec.driver')
    stock_init = interface.ECDriver.__init__
    stock_available = interface.check_backend_available

    def takes(options: dict[str, Any]) -> bool:
        name = options.get('ec_type')
        if name in [*_coder.OWN_TYPES]:
            return True
        try:
            return 'library_import_str' not in options and name in served_types()
        except ValueError as error:
            raise interface.ECBackendNotSupported(str(error)) from None

    @functools.wraps(stock_init)
    def init(self: Any, *args: Any, **options: Any) -> None:
        if not takes(options):
            stock_init(self, *args, **options)
            return
        name = options.pop('ec_type')
        options['library_import_str'] = f'lacuna_ec.driver.{name}'
        stock_init(self, *args, **options)
        self.ec_type = getattr(interface.PyECLib_EC_Types, name, ECType[name])

    @functools.wraps(stock_available)
    def available(backend_name: str) -> Any:
        return backend_name in available_types() or stock_available(backend_name)

    interface.ECDriver.__init__ = init
    interface.check_backend_available = available
    list_types(interface)


def extend_swift(policies: Any) -> None:
    """Make swift.common.storage_policy refuse a segment size that we cannot code.

    Swift does not tell a driver the size until the first request.
    """
    our_driver = importlib.import_module('lacuna_ec.driver').Driver
    stock_init = policies.ECStoragePolicy.__init__

    def oversize(policy: Any) -> bool:
        driver = getattr(getattr(policy, 'pyeclib_driver', None), 'ec_lib_reference', None)
        return isinstance(driver, our_driver) and policy.ec_segment_size > _coder.MAX_LENGTH

    @functools.wraps(stock_init)
    def init(self: Any, *args: Any, **options: Any) -> None:
        list_types(sys.modules['pyeclib.ec_iface'])  # Swift may have turned to another swift.conf.
        stock_init(self, *args, **options)
        if oversize(self):
            raise policies.PolicyError(
                f'Invalid ec_object_segment_size {self.ec_segment_size}: with Lacuna, '
                f'{self.ec_type} takes at most {_coder.MAX_LENGTH}', index=self.idx)

    policies.ECStoragePolicy.__init__ = init

    # The module read swift.conf as it loaded. A second reading ends the program, with the reason.
    if any(map(oversize, policies.POLICIES)):
        policies.reload_storage_policies()
