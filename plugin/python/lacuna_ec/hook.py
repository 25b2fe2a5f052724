"""Teaches our ec_types to a PyECLib or Swift that has just loaded, and leaves the others alone."""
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


def extend_pyeclib(interface: Any) -> None:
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


def extend_swift(policies: Any) -> None:
    """Make swift.common.storage_policy refuse a segment size that we cannot code.

    Swift does not tell a driver the size until the first request.
    """
    limit = importlib.import_module('lacuna_ec._coder').MAX_LENGTH
    stock_init = policies.ECStoragePolicy.__init__

    def oversize(policy: Any) -> bool:
        return getattr(policy, 'ec_type', None) in NAMES and policy.ec_segment_size > limit

    @functools.wraps(stock_init)
    def init(self: Any, *args: Any, **options: Any) -> None:
        stock_init(self, *args, **options)
        if oversize(self):
            raise policies.PolicyError(f'Invalid ec_object_segment_size {self.ec_segment_size}: '
                                       f'{self.ec_type} takes at most {limit}', index=self.idx)

    policies.ECStoragePolicy.__init__ = init

    # The module read swift.conf as it loaded. A second reading ends the program, with the reason.
    if any(map(oversize, policies.POLICIES)):
        policies.reload_storage_policies()
