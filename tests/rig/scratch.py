"""Directories that cannot grow past a limit, and that go away however their user ends."""
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from unittest import mock

from harness import run
from rig.loop import Loop

# It waits for a line, or for the death of its parent. Detaching takes all the mounts below too.
JANITOR = 'read -r _; umount --lazy --no-canonicalize "$1" && rmdir "$1"'
WATCH_SECONDS = 0.1


def mount_tmpfs(path, size):
    return run('mount', '-t', 'tmpfs', '-o', f'size={size},mode=755', 'lacuna-scratch', path,
               status=None).returncode == 0


def mount_image(path, size):
    """An ext4 in a sparse file that has no name. Unlike tmpfs, it has xattrs on every kernel."""
    try:
        with tempfile.NamedTemporaryFile(dir=path) as image:
            image.truncate(size)
            run('mkfs.ext4', '-q', '-m', 0, '-b', 4096, '-O', '^has_journal', image.name)
            loop = Loop(Path(image.name), direct=True)
    except OSError:
        return False
    with contextlib.closing(loop):
        if run('mount', '-t', 'ext4', '-o', 'nobarrier,noinit_itable', loop.path, path,
               status=None).returncode != 0:
            return False
    (path / 'lost+found').rmdir()
    return True


@contextlib.contextmanager
def unmounted_afterwards(path):
    janitor = subprocess.Popen(['sh', '-c', JANITOR, 'janitor', path], stdin=subprocess.PIPE,
                               stdout=subprocess.DEVNULL, cwd='/', start_new_session=True)
    try:
        # What is unmounted below it then also leaves the mount namespaces that were made meanwhile.
        run('mount', '--make-shared', path)
        yield
    finally:
        janitor.communicate(b'\n')
    assert janitor.returncode == 0, f'{path} could not be removed'


def mounts_below(path):
    """The last one mounted comes first. Nothing is asked of the filesystems, which may hang."""
    lines = Path('/proc/self/mounts').read_bytes().splitlines()
    points = [Path(os.fsdecode(line.split()[1].decode('unicode_escape').encode('latin-1')))
              for line in reversed(lines)]
    return [point for point in points if path in point.parents]


def usage(path):
    """The bytes below a directory, on its own filesystem."""
    mounts, total = set(map(str, mounts_below(path))), 0
    for parent, directories, files in os.walk(path):
        directories[:] = [name for name in directories if f'{parent}/{name}' not in mounts]
        for name in directories + files:
            with contextlib.suppress(OSError):
                total += os.lstat(f'{parent}/{name}').st_blocks * 512
    return total


@contextlib.contextmanager
def watched(path, size):
    """Interrupts the program, as Ctrl-C would, once the directory is found over its limit."""
    ended, exceeded = threading.Event(), threading.Event()

    def watch(least_free):
        while not ended.wait(WATCH_SECONDS):
            # The walk is worth its cost only once the whole filesystem has grown enough.
            free = shutil.disk_usage(path).free
            if free >= least_free:
                continue
            room = size - usage(path)
            if room < 0:
                print(f'{path} has outgrown its limit of {size} bytes', file=sys.stderr)
                exceeded.set()
                return signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            least_free = free - room

    # A program that a script starts in the background begins with SIGINT ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    watcher = threading.Thread(target=watch, args=[float('inf')], daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        signal.signal(signal.SIGINT, handler)
        for point in mounts_below(path):
            run('fusermount3', '-uz', point, status=None)
        run('chmod', '-R', 'u+rwX', path, status=None)
        run('rm', '-rf', '--one-file-system', path)
    assert not exceeded.is_set(), f'{path} outgrew its limit of {size} bytes'


@contextlib.contextmanager
def scratch(size, mount=mount_tmpfs, parent=None):
    """A new directory that holds `size` bytes, and that other users can reach.

    It is a filesystem of its own where `mount` can make one. Without root, or if `mount` is None,
    it is a plain directory that is watched.
    """
    path = Path(tempfile.mkdtemp(prefix='lacuna-', dir=parent)).resolve()
    try:
        path.chmod(0o755)
        mounted = mount and os.geteuid() == 0 and mount(path, size)
    except BaseException:
        shutil.rmtree(path)
        raise
    with unmounted_afterwards(path) if mounted else watched(path, size):
        yield path


def writable(directory):
    return directory if os.access(directory, os.W_OK) else None


@contextlib.contextmanager
def limited_environment(disk, memory):
    """Points $TMPDIR at `disk` bytes of scratch space, and $LACUNA_SHM at `memory` bytes."""
    on_disk = os.environ.get('TMPDIR') or writable('/var/tmp')
    with (scratch(disk, mount_image, on_disk) as tmpdir,
          scratch(memory, mount_tmpfs, writable('/dev/shm')) as shm,
          mock.patch.dict(os.environ, TMPDIR=str(tmpdir), LACUNA_SHM=str(shm)),
          mock.patch.object(tempfile, 'tempdir', str(tmpdir))):
        # Some tests act as other users.
        if os.geteuid() == 0:
            tmpdir.chmod(0o1777)
        yield tmpdir
