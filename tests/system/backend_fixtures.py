"""PyECLib with the build's hook, in this process; and real Swift clusters."""
import importlib.util
import site
import struct
import sys
import syslog
import zlib
from dataclasses import dataclass

import pytest

from harness import BUILD, SOURCE

sys.path.append(str(SOURCE / 'tools'))
swift_cluster = importlib.import_module('swift_cluster')

EC_TYPES = ('lacuna_rs', 'lacuna_ldpc_staircase', 'lacuna_ldpc_triangle', 'lacuna_rlnc')
BUILT_IN = ('liberasurecode_rs_vand', 'isa_l_rs_vand', 'isa_l_rs_cauchy')
SERVED = (*BUILT_IN, 'isa_l_rs_vand_inv', 'jerasure_rs_vand')


@dataclass(frozen=True)
class CheckedPolicy(swift_cluster.Policy):
    """A policy with our diskfile_module."""
    segment: int = swift_cluster.SEGMENT

    @property
    def name(self):
        return f'{super().name}-checked-{self.segment}'

    def stanza(self):
        return {**super().stanza(), 'ec_object_segment_size': self.segment,
                'diskfile_module': 'egg:lacuna-ec#checked.fs'}


def hook_directory():
    for hook in BUILD.glob('python/lib*/*/site-packages/lacuna_ec.pth'):
        return hook.parent
    pytest.skip('the Python hook was not built')


def load_pyeclib():
    """pyeclib.ec_iface, extended by this build even where another Lacuna is installed."""
    directory = str(hook_directory())
    if directory not in sys.path:
        sys.modules.pop('lacuna_ec', None)
        sys.meta_path[:] = [finder for finder in sys.meta_path
                            if type(finder).__module__ != 'lacuna_ec']
        sys.path.insert(0, directory)
        site.addsitedir(directory)
    # liberasurecode reports each error to syslog, or else to the console.
    syslog.setlogmask(syslog.LOG_MASK(syslog.LOG_EMERG))
    return importlib.import_module('pyeclib.ec_iface')


def need_backend(ec_type):
    if ec_type not in load_pyeclib().VALID_EC_TYPES:
        pytest.skip(f'PyECLib lacks {ec_type}; ISA-L is in the Debian package libisal2')


def make_cluster(policies):
    if not importlib.util.find_spec('swift'):
        pytest.skip('Swift is missing; it is in the Debian package python3-swift')
    hook_directory()
    return swift_cluster.Cluster(policies, BUILD)


def flipped(data, at, bit=0):
    copy = bytearray(data)
    copy[at] ^= 1 << bit
    return bytes(copy)


def is_stamped(fragment):
    """Whether a stock ec_type's fragment has Lacuna's checksum and tag in its header."""
    return fragment[25:29] == b'LCN\1'


def without_stamps(archive):
    """The fragments as a stock backend writes them."""
    copy, at = bytearray(archive), 0
    while at < len(copy):
        copy[at + 25:at + 53] = bytes(28)
        struct.pack_into('=I', copy, at + 67, zlib.crc32(copy[at:at + 59]))
        at += 80 + struct.unpack_from('=I', copy, at + 4)[0]
    return bytes(copy)
