"""liberasurecode's fragment_metadata_t, with which every backend's fragments begin."""
import struct
import sys
from typing import NamedTuple

HEADER_SIZE = 80
FIELDS = 'IIIQB32sBBI'
LAYOUT = struct.Struct('=' + FIELDS)

# The magic number that follows the metadata, and the layout, on a machine of the other byte order.
OTHER_ORDER = '>' if sys.byteorder == 'little' else '<'
OTHER_MAGIC = struct.pack(OTHER_ORDER + 'I', 0xB0C5ECC)
OTHER_LAYOUT = struct.Struct(OTHER_ORDER + FIELDS)


class Metadata(NamedTuple):
    idx: int
    size: int
    backend_size: int
    length: int
    checksum_type: int
    checksum: bytes
    mismatch: int
    backend: int
    version: int

    @classmethod
    def unpack(cls, fragment: bytes) -> 'Metadata':
        if bytes(fragment[LAYOUT.size:LAYOUT.size + 4]) != OTHER_MAGIC:
            return cls._make(LAYOUT.unpack_from(fragment))
        meta = cls._make(OTHER_LAYOUT.unpack_from(fragment))
        return meta._replace(checksum=meta.checksum[3::-1] + meta.checksum[4:])

    def pack(self) -> bytes:
        return LAYOUT.pack(*self)

    @property
    def fragment_size(self) -> int:
        return HEADER_SIZE + self.size + self.backend_size
