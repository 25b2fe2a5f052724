"""The object behind PyECLib's ECDriver for the ec_types that we code.

It has the stock driver's methods and results. Unlike that one, it checks every fragment that it
uses and can check, and sets aside those that are damaged or belong elsewhere.
"""
import functools
import struct
import sys
from typing import Any, Iterable, Optional, Sequence, Union

from pyeclib import ec_iface  # type: ignore[import]

from lacuna_ec._coder import Coder, Error
from lacuna_ec.header import Metadata
from lacuna_ec.hook import ECType

# liberasurecode's checksum types and error codes.
NO_CHECKSUM, CRC32 = 1, 2
EBACKENDNOTSUPP, EBADCHKSUM, EINVALIDPARAMS, EBADHEADER = 200, 205, 206, 207

# The status that the stock verify_stripe_metadata() gives a bad checksum changed in PyECLib 1.7.
MISMATCH_STATUS = -EBADCHKSUM if ec_iface.PYECLIB_VERSION >= 0x10700 else -EINVALIDPARAMS

# Swift quarantines an archive for the first two, and only logs the third. That is as it should be:
# the third may only mean that this node is misconfigured or runs an older Lacuna.
FAULTS = {
    EBADHEADER: (ec_iface.ECInvalidFragmentMetadata, 'has a damaged header or the wrong size'),
    EBADCHKSUM: (ec_iface.ECBadFragmentChecksum, 'does not match its checksum'),
    EBACKENDNOTSUPP: (ec_iface.ECBackendNotSupported,
                      'was made with another ec_type, k, m or byte order, or by a later Lacuna'),
}
FAILURES = (Error, MemoryError, OverflowError, TypeError, ValueError, BufferError, struct.error)


class ECTooManyBadHeaders(ec_iface.ECInsufficientFragments,  # type: ignore[misc]
                          ec_iface.ECInvalidFragmentMetadata):  # type: ignore[misc]
    """Too few fragments are left. The stock driver would have stopped at the first bad header."""


class Driver:
    def __init__(self, kind: ECType, k: int, m: int, hd: int = 0, chksum_type: Any = None,
                 local_parity: int = 0, **_unused: Any) -> None:
        """As in the stock Reed-Solomon backends, hd and local_parity have no effect."""
        self.ec_type, self.k, self.m = kind, k, m
        self.hd, self.chksum_type, self.local_parity = hd, chksum_type, local_parity
        self._name = f'{kind.name} {k}+{m}'
        checksum_type = chksum_type.value if chksum_type else NO_CHECKSUM
        self.inline_chksum = int(checksum_type == CRC32)
        try:
            self._open_coder: Optional[Coder] = Coder(kind.value, k, m, checksum_type)
        except FAILURES as error:
            raise self._failure(error) from None

    def close(self) -> None:
        self._open_coder = None

    @property
    def _coder(self) -> Coder:
        coder = self._open_coder
        if coder is None:
            raise ec_iface.ECBackendInstanceNotAvailable(f'{self._name}: the driver is closed')
        return coder

    def _failure(self, error: BaseException, fragments: Sequence[bytes] = ()) -> Any:
        """The ECDriverError that stands for one of FAILURES."""
        if isinstance(error, MemoryError):
            return ec_iface.ECOutOfMemory(f'{self._name}: out of memory')
        if not isinstance(error, Error):
            return ec_iface.ECInvalidParameter(f'{self._name}: {error}')
        if error.args[0] == EBADCHKSUM:
            return ec_iface.ECBadFragmentChecksum(
                f'{self._name}: the decoded data does not match its checksum or a spare fragment')
        if error.args[0] == EBADHEADER:
            return ec_iface.ECInvalidFragmentMetadata(
                f'{self._name}: the fragments belong to different segments in equal numbers')

        codes = [self._coder.check(fragment) for fragment in fragments]
        faults = [f'the one at position {position} {FAULTS[code][1]}'
                  for position, code in enumerate(codes) if code]
        if codes.count(0) >= self.k:
            faults.append('some are repeated or belong to another segment' + (
                ", or ISA-L's Vandermonde matrix is singular for this loss"
                if self.ec_type.name == 'isa_l_rs_vand' else ''))
        kind = ECTooManyBadHeaders if EBADHEADER in codes else ec_iface.ECInsufficientFragments
        return kind('; '.join(
            [f'{self._name}: {self.k} intact fragments of one segment are needed, '
             f'and {len(codes)} were given', *faults]))

    def encode(self, data_bytes: bytes) -> list[bytes]:
        try:
            return self._coder.encode(data_bytes)
        except FAILURES as error:
            raise self._failure(error) from None

    def decode(self, fragment_payloads: Iterable[bytes],
               ranges: Optional[Iterable[tuple[int, int]]] = None,
               force_metadata_checks: bool = False) -> Union[bytes, list[bytes]]:
        """The segment, or the listed ranges of it. The checks are made whether forced or not."""
        fragments: tuple[bytes, ...] = ()
        try:
            fragments = tuple(fragment_payloads)
            segment = self._coder.decode(fragments)
            return [cut(segment, first, last) for first, last in ranges] if ranges else segment
        except FAILURES as error:
            raise self._failure(error, fragments) from None

    def reconstruct(self, fragment_payloads: Iterable[bytes],
                    indexes_to_reconstruct: Iterable[int]) -> list[bytes]:
        """A fragment for each index. Like the stock driver, it first sorts a list in place."""
        fragments: tuple[bytes, ...] = ()
        try:
            fragments = tuple(fragment_payloads)
            if isinstance(indexes_to_reconstruct, list):
                indexes_to_reconstruct.sort()
            return self._coder.rebuild(fragments, tuple(indexes_to_reconstruct))
        except FAILURES as error:
            raise self._failure(error, fragments) from None

    def fragments_needed(self, reconstruct_indexes: Iterable[int],
                         exclude_indexes: Optional[Iterable[int]] = None) -> list[int]:
        indexes, unusable = range(self.k + self.m), [*reconstruct_indexes, *(exclude_indexes or ())]
        for index in unusable:
            if index not in indexes:
                raise ec_iface.ECInvalidParameter(f'{self._name}: there is no fragment {index!r}')
        usable = [index for index in indexes if index not in unusable]
        if len(usable) < self.k:
            raise ec_iface.ECInsufficientFragments(
                f'{self._name}: {self.k} fragments are needed, and {len(usable)} remain')
        return usable[:self.k]

    def min_parity_fragments_needed(self) -> int:
        """One more than k is enough to survive any one loss."""
        return 1

    def get_metadata(self, fragment: bytes, formatted: int = 0) -> Union[bytes, dict[str, Any]]:
        """Of a fragment, of the first in an archive, or of a bare header.

        It checks the payload too: through this call, Swift's object server finds damage. A caller
        that chose inline_crc32, as Swift does not, expects that to be reported and not raised.
        """
        try:
            code = self._coder.check_first(fragment)
        except FAILURES as error:
            raise self._failure(error) from None
        if code and not (code == EBADCHKSUM and self.inline_chksum):
            kind, fault = FAULTS[code]
            raise kind(f'{self._name}: the fragment {fault}')

        meta = Metadata.unpack(fragment)
        if code:
            meta = meta._replace(mismatch=1)
        if not formatted:
            return meta.pack()
        has_crc = meta.checksum_type == CRC32
        return dict(index=meta.idx, size=meta.size, orig_data_size=meta.length,
                    chksum_type='crc32' if has_crc else 'none',
                    chksum=meta.checksum[:4].hex() if has_crc else '',
                    chksum_mismatch=meta.mismatch, backend_id=self.ec_type.name,
                    backend_version=meta.version)

    def verify_stripe_metadata(self, fragment_metadata_list: Iterable[bytes]) -> dict[str, Any]:
        try:
            stripe = [Metadata.unpack(each) for each in fragment_metadata_list]
        except FAILURES as error:
            raise self._failure(error) from None
        if len(stripe) != self.k + self.m:
            raise ec_iface.ECInvalidParameter(
                f'{self._name}: the metadata of every fragment is needed, not of {len(stripe)}')

        indexes, lengths = [meta.idx for meta in stripe], [meta.length for meta in stripe]
        expected = (self.ec_type.value, self._coder.version(),
                    max(lengths, key=lengths.count))
        bad = [meta.idx for meta in stripe
               if (meta.backend, meta.version, meta.length) != expected
               or meta.idx >= len(stripe) or indexes.count(meta.idx) > 1]
        if bad:
            return dict(status=-EBADHEADER, reason='Bad header', bad_fragments=bad)
        bad = [meta.idx for meta in stripe if meta.mismatch]
        if bad:
            return dict(status=MISMATCH_STATUS, reason='Bad checksum', bad_fragments=bad)
        return dict(status=0)

    def get_segment_info(self, data_len: int, segment_size: int) -> dict[str, int]:
        """As in the stock driver, a tail shorter than the least that is coded joins its segment."""
        try:
            if not 0 <= data_len <= sys.maxsize or segment_size <= 0:
                raise ValueError(f'cannot cut {data_len} bytes into segments of {segment_size}')
            count = -(-data_len // segment_size)
            if count > 1 and data_len - (count - 1) * segment_size < self._least_coded():
                count -= 1
            if count == 1:
                segment_size = data_len
            last_size = data_len - (count - 1) * segment_size
            return dict(segment_size=segment_size, last_segment_size=last_size, num_segments=count,
                        fragment_size=self._coder.sizes(segment_size)[1],
                        last_fragment_size=self._coder.sizes(last_size)[1])
        except FAILURES as error:
            raise self._failure(error) from None

    def _least_coded(self) -> int:
        return self.k * self._coder.sizes(1)[0]


def cut(segment: bytes, first: int, last: int) -> bytes:
    if not 0 <= first <= last + 1 <= len(segment):
        raise ValueError(f'bytes {first} to {last} are not within a segment of {len(segment)}')
    return segment[first:last + 1]


# What ECDriver makes from the library_import_str that hook.py gives it.
globals().update({kind.name: functools.partial(Driver, kind) for kind in ECType})
