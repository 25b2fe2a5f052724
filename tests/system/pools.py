"""Real pools on real mounts, for the system tests. A Pool unmounts itself when its test ends."""
import contextlib
import hashlib
import json
import os
import random
import shutil
import signal
import stat
import subprocess
import threading
import time
from pathlib import Path

import pytest

from harness import BUILD, LACUNA, lacuna, run

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
HEADERS = Path('/usr/include')
NOBODY = 65534


def wait_until(condition, what, seconds=600):
    """The limit only ends a test that has failed; nothing is judged by how long it took."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f'gave up waiting until {what}'
        time.sleep(0.05)
    return result


def need_root():
    if os.geteuid() != 0:
        pytest.skip('needs root')


def is_mounted(path):
    escaped = str(path).replace('\\', r'\134').replace(' ', r'\040')
    return f' {escaped} ' in Path('/proc/self/mounts').read_text(errors='replace')


def umount_everywhere(mountpoint):
    """A mount namespace that anyone made meanwhile has a copy, and the daemon would wait for it.

    Such copies go with the mount point, so that is made anew if the daemon lingers.
    """
    def remove_copies():
        while not ended.wait(1):
            if not is_mounted(mountpoint):
                with contextlib.suppress(OSError):
                    mountpoint.rmdir()
                    mountpoint.mkdir()
                return

    ended, remover = threading.Event(), threading.Thread(target=remove_copies)
    remover.start()
    try:
        lacuna('umount', mountpoint)
    finally:
        ended.set()
        remover.join()


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def write_synced(path, data):
    with open(path, 'wb') as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def empty(directory):
    for child in directory.iterdir():
        shutil.rmtree(child) if child.is_dir() else child.unlink()


def describe(path, times):
    status = os.lstat(path)
    facts = [status.st_mode, status.st_uid, status.st_gid, times and status.st_mtime_ns,
             {name: os.getxattr(path, name, follow_symlinks=False)
              for name in os.listxattr(path, follow_symlinks=False)}]
    if stat.S_ISREG(status.st_mode):
        with open(path, 'rb') as file:
            return facts + [status.st_size, hashlib.file_digest(file, 'sha1').digest()]
    return facts + [os.readlink(path) if stat.S_ISLNK(status.st_mode) else status.st_rdev]


def tree_of(root, times=True):
    """Everything below a directory: contents, modes, owners, xattrs and modification times."""
    return {os.path.relpath(os.path.join(parent, name), root):
            describe(os.path.join(parent, name), times)
            for parent, directories, files in os.walk(root) for name in directories + files}


def disk_usage(*directories):
    """What du would say, or the files' lengths if those are more. Files may vanish meanwhile."""
    total = 0
    for directory in directories:
        for parent, subdirectories, files in os.walk(directory):
            for name in subdirectories + files:
                try:
                    status = os.lstat(os.path.join(parent, name))
                    total += max(status.st_blocks * 512, status.st_size)
                except FileNotFoundError:
                    pass
    return total


class Pool:
    def __init__(self, root):
        self.root = root
        self.path = root / 'the pool'
        self.mnt = root / 'mount point'
        self.log = root / 'daemon.log'
        self.members = []
        self.daemon = None
        self.filesystems = []
        self.mnt.mkdir()

    def program(self):
        return [LACUNA]

    def directory(self, name, size=None):
        """A new directory, on a filesystem of its own if it is to have a size."""
        path = self.root / name
        path.mkdir()
        if size:
            need_root()
            run('mount', '-t', 'tmpfs', '-o', f'size={size}', 'lacuna-test', path)
            self.filesystems.append(path)
        return path

    def disk(self, size=None):
        self.members.append(self.directory(f'disk {len(self.members)}', size))
        return self.members[-1]

    def create(self, members=6, k=4, m=2, code='rs', sizes=None):
        disks = [self.disk(size) for size in sizes or [None] * members]
        lacuna('create', self.path, *disks, '-k', k, '-m', m, '--code', code)
        return self

    def mount(self, options='rw'):
        """In the foreground, so that the daemon's log and exit status can be checked."""
        if not os.access('/dev/fuse', os.W_OK):
            pytest.skip('needs /dev/fuse')
        with open(self.log, 'ab') as log:
            self.daemon = subprocess.Popen([*self.program(), 'mount', '-f', self.path, self.mnt,
                                            '-o', options], stdin=subprocess.DEVNULL, stderr=log)
        wait_until(lambda: is_mounted(self.mnt) or self.daemon.poll() is not None, 'it mounts')
        assert self.daemon.poll() is None, self.log.read_text()
        self.mnt.stat()
        return self

    def reap(self, status=0):
        daemon, self.daemon = self.daemon, None
        assert daemon.wait(120) == status, self.log.read_text()

    def umount(self):
        umount_everywhere(self.mnt)
        self.reap()

    def remount(self, options='rw'):
        self.umount()
        return self.mount(options)

    def kill(self, *open_descriptors):
        self.daemon.kill()
        self.reap(-signal.SIGKILL)
        for descriptor in open_descriptors:
            try:
                os.close(descriptor)
            except OSError:
                pass
        lacuna('umount', self.mnt)

    def lose(self, *indexes):
        for index in indexes:
            empty(self.members[index])

    def recover(self, status=1):
        shutil.rmtree(self.path)
        self.run('recover', *reversed(self.members), status=status)

    def run(self, command, *arguments, **options):
        return run(*self.program(), command, self.path, *arguments, **options)

    def snapshot(self, action, *arguments, **options):
        return run(*self.program(), 'snapshot', action, self.path, *arguments, **options)

    def status(self):
        result = self.run('status', '--json', status=None)
        assert result.stdout, result.stderr
        status = json.loads(result.stdout)
        assert result.returncode == {'healthy': 0, 'degraded': 1, 'data-lost': 3}[status['state']]
        return status

    def home_of_nobody(self):
        """It has a copy of the command and its library, as the build may be out of their reach."""
        home = self.directory('home')
        for program in (BUILD / '.libs').glob('*'):
            if program.name == 'lacuna' or '.so' in program.name:
                shutil.copy(program, home)
        os.chown(home, NOBODY, NOBODY)
        return home

    def fragments(self, index):
        return sorted((self.members[index] / 'lacuna.data').iterdir())

    def clean_up(self):
        try:
            if self.daemon or is_mounted(self.mnt):
                umount_everywhere(self.mnt)
            if self.daemon:
                self.reap()
        finally:
            if self.daemon:
                self.daemon.kill()
                self.daemon.wait()
            for path in filter(is_mounted, [self.mnt] + self.filesystems[::-1]):
                run('fusermount3', '-uz', path) if path == self.mnt else run('umount', '-l', path)
