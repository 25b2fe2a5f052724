"""One disk: a block device, which may have faults and counters, and the filesystem on it."""
import contextlib
import json
import os
import subprocess
import threading
from dataclasses import astuple, dataclass

from harness import BUILD, run
from pools import is_mounted, wait_until
from rig import extents
from rig.loop import Loop

SPINDLE = BUILD / 'tests/rig/spindle'

# How each is made and mounted. None does anything later by itself, which would blur the counts.
FILESYSTEMS = {
    'ext4': ('mkfs.ext4 -q -F -b 4096 -E lazy_itable_init=0,lazy_journal_init=0', 'noatime'),
    'xfs': ('mkfs.xfs -q -f', 'noatime,nouuid'),
    'btrfs': ('mkfs.btrfs -q -f', 'noatime,nossd,nodiscard'),
}


@dataclass(frozen=True)
class Counts:
    """Requests that reached a disk. `busy_ns` is their modelled time, on an untimed disk too."""
    reads: int = 0
    writes: int = 0
    bytes_read: int = 0
    bytes_written: int = 0
    seeks: int = 0
    flushes: int = 0
    wakings: int = 0
    errors: int = 0
    busy_ns: int = 0

    def __add__(self, other):
        return Counts(*(ours + theirs for ours, theirs in zip(astuple(self), astuple(other))))

    def __sub__(self, other):
        return Counts(*(ours - theirs for ours, theirs in zip(astuple(self), astuple(other))))


class FlashDisk:
    """Made by a Rig. `image` is its contents, `device` the block device, `path` the mount point.

    It is as fast as its image, and has neither faults nor counters.
    """

    def __init__(self, image, cleanup):
        self.image, self.path = image, image.with_suffix('')
        self.size = image.stat().st_size
        self.filesystem, self.options = None, ''
        self.path.mkdir()
        self._loop = Loop(self._serve(cleanup))
        cleanup.callback(self._loop.close)
        cleanup.callback(self._detach)
        self.device = self._loop.path

    def _serve(self, cleanup):
        """Returns the file that lies under the block device."""
        return self.image

    def _detach(self):
        if is_mounted(self.path):
            run('umount', '--lazy', '--no-canonicalize', self.path)

    def resume(self):
        """It never hangs."""

    def set_timed(self, timed):
        assert not timed, 'only a modelled disk takes time'

    def format(self, filesystem):
        run(*FILESYSTEMS[filesystem][0].split(), self.device)
        self.filesystem = filesystem

    def mount(self):
        options = f'{FILESYSTEMS[self.filesystem][1]},{self.options}'
        run('mount', '-t', self.filesystem, '-o', options, self.device, self.path)

    def umount(self):
        """Fails if something has a file open. Afterwards nothing of the disk is in any cache."""
        if is_mounted(self.path):
            run('umount', '--no-canonicalize', self.path)
        if self._loop.is_claimed():
            # A mount namespace made meanwhile has a copy, which goes with the mount point.
            self.path.rmdir()
            self.path.mkdir()
            wait_until(lambda: not self._loop.is_claimed(), f'{self.device} is let go')
        self._loop.drop_cache()

    def remount(self):
        self.umount()
        self.mount()

    def drop_cache(self):
        """Writes back and forgets the files' contents, while mounted. Inodes stay cached."""
        run('sync', '--file-system', self.path, status=None)
        for parent, _, names in os.walk(self.path):
            for path in filter(os.path.isfile, (os.path.join(parent, name) for name in names)):
                with contextlib.suppress(OSError), open(path, 'rb', buffering=0) as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self._loop.drop_cache()

    def locate(self, path, offset=0):
        """The offset on the device of a byte of a file, which is first written back."""
        if self.path not in path.resolve().parents:
            raise LookupError(f'{path} is not on {self.path}')
        return extents.locate(path, offset, self.filesystem)


class Disk(FlashDisk):
    """The same, with the model of a spinning disk between the device and the image."""

    def _serve(self, cleanup):
        served = self.image.with_suffix('.spindle')
        served.touch()
        self._lock = threading.Lock()
        self._spindle = subprocess.Popen([SPINDLE, self.image, served], stdin=subprocess.PIPE,
                                         stdout=subprocess.PIPE, bufsize=0, start_new_session=True)
        cleanup.callback(self._stop, served)
        self._ask('state')
        return served

    def _ask(self, command, first=0, second=0):
        with self._lock:
            self._spindle.stdin.write(f'{command} {int(first)} {int(second)}\n'.encode())
            answer = self._spindle.stdout.readline()
        assert answer, f'the disk at {self.path} has failed; standard error says why'
        return json.loads(answer)

    def _stop(self, served):
        self._spindle.communicate(b'quit 0 0\n')
        if is_mounted(served):
            run('umount', '--lazy', '--no-canonicalize', served)
        served.unlink()
        self.image.unlink()
        assert self._spindle.returncode == 0, f'the disk at {self.path} failed by itself'

    # Faults. Offsets are on the device.

    def die(self):
        """Every request fails from now on, and so do those that a hang has kept waiting."""
        self._ask('dead', True)
        self.resume()

    def revive(self):
        """The device answers again. A filesystem that saw it fail may need `remount`."""
        self._ask('dead', False)

    def hang(self, seconds=120):
        """Requests wait. The limit frees a test that is itself among the waiters."""
        self._ask('hang', seconds * 1000)

    def resume(self):
        if self._spindle.poll() is None:
            self._ask('hang', 0)

    @contextlib.contextmanager
    def paused(self):
        """The image stands still meanwhile. A hang that had begun goes on afterwards."""
        left = self._ask('state')['hang_left_ms']
        self.hang(3600)
        try:
            yield
        finally:
            self._ask('hang', left)

    def _check_range(self, offset, length):
        if not 0 <= offset < offset + length <= self.size:
            raise ValueError(f'{length} bytes at {offset} are not on a disk of {self.size}')

    def spoil(self, offset, length=1):
        """The sectors that hold these bytes give read errors, until they are written."""
        self._check_range(offset, length)
        self._ask('spoil', offset, length)

    def rot(self, offset, length=1):
        """Flips the lowest bit of these bytes, and tells nobody."""
        self._check_range(offset, length)
        with self.paused(), open(self.image, 'r+b') as image:
            image.seek(offset)
            rotten = bytes(byte ^ 1 for byte in image.read(length))
            image.seek(offset)
            image.write(rotten)

    def sleep(self, spin_up=0):
        """The next request of any kind counts as a waking, and waits `spin_up` seconds."""
        self._ask('sleep', spin_up * 1000)

    def sleep_when_idle(self, seconds, spin_up=0):
        """As `sleep`, whenever there has been no request for so long; 0 is never."""
        self._ask('idle', seconds * 1000, spin_up * 1000)

    # The model.

    def set_timed(self, timed):
        self._ask('timed', timed)

    def counts(self):
        return Counts(**self._ask('state')['counts'])

    def is_asleep(self):
        return bool(self._ask('state')['asleep'])

    def waiting(self):
        """How many requests a hang is holding. Others may be queued behind them in the kernel."""
        return self._ask('state')['waiting']

    def bad_sectors(self):
        return self._ask('state')['bad_sectors']
