"""Adds our ec_types to a PyECLib that has just loaded, and leaves its own as they were."""
import enum
import functools
import importlib
from typing import Any


class ECType(enum.Enum):
    """Stands where PyECLib keeps a member of its own enum. The values are backend ids."""
    lacuna_rs = 0xE0
    lacuna_ldpc_staircase = 0xE1
    lacuna_ldpc_triangle = 0xE2
    lacuna_rlnc = 0xE3


NAMES = [member.name for member in ECType]


def extend(interface: Any) -> None:
    """Extend pyeclib.ec_iface. If our driver cannot be imported, raise and change nothing."""
    importlib.import_module('lacuna_ec.driver')
    stock_init = interface.ECDriver.__init__
    stock_available = interface.check_backend_available

    @functools.wraps(stock_init)
    def init(self: Any, *args: Any, **options: Any) -> None:
        if options.get('ec_type') not in NAMES:
            stock_init(self, *args, **options)
            return
        ec_type = ECType[options.pop('ec_type')]
        options['library_import_str'] = f'lacuna_ec.driver.{ec_type.name}'
        stock_init(self, *args, **options)
        self.ec_type = ec_type

    @functools.wraps(stock_available)
    def available(backend_name: str) -> Any:
        return backend_name in NAMES or stock_available(backend_name)

    interface.ECDriver.__init__ = init
    interface.check_backend_available = available
    for names in (interface.ALL_EC_TYPES, interface.VALID_EC_TYPES):
        names.extend([name for name in NAMES if name not in names])
