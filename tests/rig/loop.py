"""Loop devices that the kernel takes back by itself, once nothing has them open or mounted."""
import errno
import fcntl
import os
import stat
import struct
from pathlib import Path

CONTROL = '/dev/loop-control'
LOOP_MAJOR = 7
LOOP_CTL_GET_FREE, LOOP_CONFIGURE, BLKFLSBUF = 0x4C82, 0x4C0A, 0x1261
LO_FLAGS_AUTOCLEAR, LO_FLAGS_DIRECT_IO = 4, 16
LOOP_CONFIG = struct.Struct('=II52xI176x64x')  # the file, the block size, and the flags
ATTEMPTS = 100


def free_device(directory):
    """The node is made in the directory if /dev does not follow the kernel, as in a chroot."""
    with open(CONTROL, 'rb', buffering=0) as control:
        number = fcntl.ioctl(control, LOOP_CTL_GET_FREE)
    path = Path(f'/dev/loop{number}')
    if not path.exists():
        path = directory / path.name
    if not path.exists():
        known = Path(f'/sys/block/{path.name}/dev')
        minor = int(known.read_text().split(':')[1]) if known.exists() else number
        os.mknod(path, stat.S_IFBLK | 0o600, os.makedev(LOOP_MAJOR, minor))
    return path


class Loop:
    def __init__(self, file, direct=False):
        flags = LO_FLAGS_AUTOCLEAR | (LO_FLAGS_DIRECT_IO if direct else 0)
        with open(file, 'r+b', buffering=0) as backing:
            # Another process may take the free device first.
            for _ in range(ATTEMPTS):
                self.path = free_device(file.parent)
                try:
                    with open(self.path, 'r+b', buffering=0) as device:
                        fcntl.ioctl(device, LOOP_CONFIGURE,
                                    LOOP_CONFIG.pack(backing.fileno(), 512, flags))
                        self._hold = open(self.path, 'rb', buffering=0)
                        return
                except OSError as error:
                    if error.errno not in (errno.EBUSY, errno.ENXIO):
                        raise
        raise OSError(errno.EBUSY, 'no loop device is free')

    def is_claimed(self):
        """Whether a filesystem is on it, in any mount namespace."""
        try:
            os.close(os.open(self.path, os.O_RDONLY | os.O_EXCL))
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            return True
        return False

    def drop_cache(self):
        fcntl.ioctl(self._hold, BLKFLSBUF)

    def close(self):
        self._hold.close()
