"""The diskfile_module egg:lacuna-ec#checked.fs: Swift's own, with a reader that sends no damage.

Swift's reader checks only reads that start at byte 0, and checks a fragment after most of it has
left. But a proxy turns to a spare archive only if a response ends early. So this reader checks
every fragment before any of it leaves, and on damage quarantines the archive and breaks off.
"""
import functools
from contextlib import closing
from typing import Any, BinaryIO, Callable, Iterator, NoReturn, Optional

from pyeclib import ec_iface  # type: ignore[import]
from swift.common.exceptions import DiskFileQuarantined  # type: ignore[import]
from swift.obj import diskfile  # type: ignore[import]

from lacuna_ec.driver import Driver
from lacuna_ec.header import Metadata
from lacuna_ec.hook import ECType

# The errors of get_metadata() for which Swift quarantines.
DAMAGE = (ec_iface.ECInvalidFragmentMetadata, ec_iface.ECBadFragmentChecksum,
          ec_iface.ECInvalidParameter)


@functools.cache
def our_driver(ec_type: str, k: int, m: int) -> Driver:
    return Driver(ECType[ec_type], k, m)


def checker_for(policy: Any) -> Any:
    """Our driver if it knows the ec_type: other nodes may write checksums if this one does not."""
    if policy.ec_type in ECType.__members__:
        return our_driver(policy.ec_type, policy.ec_ndata, policy.ec_nparity)
    return policy.pyeclib_driver


class CheckedFile:
    """An archive that is read in whole fragments, each of which goes through check() first."""

    def __init__(self, file: BinaryIO, size: int, fragment_size: int,
                 check: Callable[[bytes, int, int], None]) -> None:
        self._file, self._size, self._fragment_size, self._check = file, size, fragment_size, check

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def read(self, about: int) -> bytes:
        """Reads to the end of a fragment: the last within `about` bytes, or else the first."""
        step, position = self._fragment_size, self._file.tell()
        start = position - position % step
        stop = min(start + max(about - about % step, step), self._size)
        if position >= stop:
            return b''

        self._file.seek(start)
        data = self._file.read(stop - start)
        for at in range(0, stop - start, step):
            self._check(data[at:at + step], start + at, min(step, stop - start - at))
        return data[position - start:]


class Reader(diskfile.BaseDiskFileReader):  # type: ignore[misc]
    _fp: Any
    _iter_etag: Any

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._owed = 0  # bytes of the range that is being sent
        policy = self._diskfile.policy
        self._checker = checker_for(policy)
        metadata = self._diskfile.get_datafile_metadata()
        index = metadata.get('X-Object-Sysmeta-Ec-Frag-Index')
        self._index = None if index is None else policy.get_backend_index(index)

        # With the wrong policy every fragment would look damaged, and none need be.
        settings = {'X-Object-Sysmeta-Ec-Scheme': policy.ec_scheme_description,
                    'X-Object-Sysmeta-Ec-Segment-Size': str(policy.ec_segment_size)}
        if all(metadata.get(name, value) == value for name, value in settings.items()):
            self._fp = CheckedFile(self._fp, self._obj_size, policy.fragment_size, self._check)
        else:
            self._logger.error('Not checking the fragments of %s: swift.conf has another ec_type, '
                               'k, m or segment size than it was written with', self._data_file)

    def _condemn(self, reason: str) -> NoReturn:
        self._quarantine(reason)
        raise DiskFileQuarantined(reason)

    def _check(self, fragment: bytes, offset: int, size: int) -> None:
        if len(fragment) < size:
            self._condemn(f'The fragment at offset {offset:#x} is cut short')
        try:
            meta = Metadata.unpack(self._checker.get_metadata(fragment))
        except DAMAGE as error:
            self._condemn(f'Invalid EC metadata at offset {offset:#x}: {error}')
        except ec_iface.ECDriverError as error:
            # It may be from a later Lacuna, which the proxy may have too.
            self._logger.warning('Problem checking EC fragment %s: %s', self._data_file, error)
            return
        if meta.fragment_size != size or self._index not in (None, meta.idx):
            self._condemn(f'The fragment at offset {offset:#x} belongs elsewhere')

    def _init_checks(self) -> None:
        """Drops the MD5 of an earlier range, which Swift adds to if etag_validate_pct < 100."""
        self._iter_etag = None
        super()._init_checks()

    def _update_checks(self, chunk: bytes) -> None:
        """Compares the ETag before the last chunk leaves, where Swift does so afterwards."""
        super()._update_checks(chunk)
        if self._iter_etag and self._bytes_read + len(chunk) == self._obj_size:
            found = self._iter_etag.hexdigest()
            if found != self._etag:
                self._condemn(f"ETag {self._etag} and file's md5 {found} do not match")

    def can_zero_copy_send(self) -> bool:
        """With splice(), the bytes would leave unseen."""
        return False

    def app_iter_range(self, start: Optional[int], stop: Optional[int]) -> Iterator[bytes]:
        """Stops at the end of the range, where Swift would go on to read another fragment."""
        end = self._obj_size if stop is None else min(stop, self._obj_size)
        self._owed = end - (start or 0)
        yield b''  # This lets app_iter_ranges() send the header of the part.
        with closing(super().app_iter_range(start, stop)) as chunks:
            for chunk in chunks:
                self._owed -= len(chunk)
                yield chunk
                if self._owed <= 0 and end < self._obj_size:
                    break

    def app_iter_ranges(self, *args: Any) -> Iterator[bytes]:
        """Joins the end of each part to the header of the next.

        A proxy takes a response that breaks off between two parts for a complete one. Joined like
        this, it can only break off within a part, whatever the web server still has in its buffer.
        """
        held = []
        with closing(super().app_iter_ranges(*args)) as chunks:
            for chunk in chunks:
                held.append(chunk)
                if self._owed > 0:
                    yield b''.join(held)
                    held.clear()
        yield b''.join(held)


class DiskFile(diskfile.ECDiskFile):  # type: ignore[misc]
    reader_cls = Reader


class Manager(diskfile.ECDiskFileManager):  # type: ignore[misc]
    diskfile_cls = DiskFile
