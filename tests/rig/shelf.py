"""A set of modelled disks, and the pools on them, which are all cleaned up together."""
import contextlib
import itertools
import os
import shlex
import shutil

import pytest

from harness import LACUNA, run
from pools import GIB, MIB, Pool, need_root
from rig import loop
from rig.disk import SPINDLE, Counts, Disk
from rig.scratch import mount_tmpfs, scratch

SMALLEST = 320 * MIB  # XFS needs 300
POOL_SPACE = GIB  # for a pool directory


def need_rig():
    need_root()
    for device in ('/dev/fuse', loop.CONTROL):
        if not os.access(device, os.W_OK):
            pytest.skip(f'needs {device}')
    if not SPINDLE.exists():
        pytest.skip(f'{SPINDLE} was not built')


class RigPool(Pool):
    """Its `disks` are in the order of its `members`."""

    def __init__(self, root, rig, disks):
        super().__init__(root)
        self.rig, self.disks, self.members = rig, list(disks), [disk.path for disk in disks]


class Survivor(RigPool):
    """A pool remembers its members' paths, so this one runs where the originals are not mounted.

    Its own mount is seen outside, as scratch space is shared between mount namespaces.
    """

    def program(self):
        others = [disk.path for disk in self.rig.disks if disk not in self.disks]
        mounts = run('findmnt', '--list', '--noheadings', '-o', 'TARGET').stdout.splitlines()
        steps = [['mount', '--make-private', self.rig.root]]
        steps += [['umount', '--lazy', '--no-canonicalize', path]
                  for path in others for _ in range(mounts.count(str(path)))]
        script = ''.join(f'{shlex.join(map(str, step))} && ' for step in steps) + 'exec "$0" "$@"'
        return ['unshare', '--mount', '--propagation', 'unchanged', 'sh', '-c', script, LACUNA]


class Rig:
    """A context manager. The images are sparse, and share `space` bytes.

    Timed disks take as long as spinning ones do. Others answer at once, and count the same.
    """

    def __init__(self, space=GIB, timed=False, mount=mount_tmpfs, kind=Disk):
        need_rig()
        self.timed, self.disks, self._mount, self._kind = timed, [], mount, kind
        self._numbers = itertools.count()
        self._cleanup = contextlib.ExitStack()
        self.root = self._cleanup.enter_context(scratch(space, mount))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        # Nothing can be unmounted while it waits for a disk.
        with self._cleanup:
            for disk in self.disks:
                self._cleanup.callback(disk.resume)

    def _new_image(self):
        return self.root / f'disk{next(self._numbers)}.img'

    def _attach(self, image, cleanup):
        disk = self._kind(image, cleanup)
        self.disks.append(disk)
        cleanup.callback(self.disks.remove, disk)
        return disk

    def disk(self, filesystem='ext4', size=SMALLEST, options=''):
        """A new disk, mounted with these options too. With no filesystem it is a bare device."""
        if filesystem and not shutil.which(f'mkfs.{filesystem}'):
            pytest.skip(f'needs mkfs.{filesystem}')
        image = self._new_image()
        with open(image, 'xb') as file:
            file.truncate(size)
        disk = self._attach(image, self._cleanup)
        disk.options = options
        if filesystem:
            disk.format(filesystem)
            disk.mount()
        disk.set_timed(self.timed)
        return disk

    def pool(self, members=6, k=4, m=2, **disk):
        """A pool on new disks, created but not mounted."""
        disks = [self.disk(**disk) for _ in range(members)]
        pool = self._cleanup.enter_context(self._place(RigPool, disks))
        pool.run('create', *pool.members, '-k', k, '-m', m)
        return pool

    @contextlib.contextmanager
    def _place(self, kind, disks):
        with scratch(POOL_SPACE, self._mount, self.root) as root:
            pool = kind(root, self, disks)
            with contextlib.ExitStack() as cleanup:
                cleanup.callback(pool.clean_up)
                for disk in disks:
                    cleanup.callback(disk.resume)
                yield pool

    @contextlib.contextmanager
    def survivor(self, disks):
        """A pool that has only copies of these disks, for the caller to `run('recover', ...)`."""
        with self.copies(disks) as copies, self._place(Survivor, copies) as pool:
            yield pool

    @contextlib.contextmanager
    def copies(self, disks):
        """Mounted copies of what the devices hold at one instant, as a power cut would leave it.

        They are untimed, and keep any rot but no other fault.
        """
        with contextlib.ExitStack() as cleanup:
            images = [self._new_image() for _ in disks]
            with contextlib.ExitStack() as pauses:
                for disk in disks:
                    pauses.enter_context(disk.paused())
                for disk, image in zip(disks, images):
                    run('cp', '--sparse=always', disk.image, image)
            copies = [self._attach(image, cleanup) for image in images]
            for disk, copy in zip(disks, copies):
                cleanup.callback(copy.resume)
                copy.filesystem, copy.options = disk.filesystem, disk.options
                if copy.filesystem == 'btrfs':
                    # The kernel may remember this loop device as a part of some other btrfs.
                    run('btrfs', 'device', 'scan', '--forget', copy.device, status=None)
                if copy.filesystem:
                    copy.mount()
            yield copies

    def counts(self):
        return sum((disk.counts() for disk in self.disks), Counts())
