"""liberasurecode's fragment_metadata_t, with which every backend's fragments begin."""
import struct
from typing import NamedTuple

HEADER_SIZE = 80
LAYOUT = struct.Struct('=IIIQB32sBBI')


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
        return cls._make(LAYOUT.unpack_from(fragment))

    def pack(self) -> bytes:
        return LAYOUT.pack(*self)

    @property
    def fragment_size(self) -> int:
        return HEADER_SIZE + self.size + self.backend_size
