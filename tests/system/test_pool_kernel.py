"""What the kernel expects of a filesystem: of its cache, of syncs, and of who may do what."""
import contextlib
import ctypes
import mmap
import os
import signal
import stat
import subprocess
import threading
import time

import pytest

from harness import LACUNA, lacuna, run
from pools import KIB, MIB, NOBODY, is_mounted, need_root, noise, wait_until, write_synced

pytestmark = [pytest.mark.sanitize, pytest.mark.threads]

libc = ctypes.CDLL(None, use_errno=True)
PAGE = mmap.PAGESIZE
SYNC_FILE_RANGE_WRITE = 2
MAP_FAILED = ctypes.c_void_p(-1).value


@pytest.fixture
def mnt(pool):
    return pool.create(3, 2, 1).mount().mnt


def fill(pool):
    with open(pool.mnt / 'filler', 'wb', buffering=0) as filler:
        for size in 256 * KIB, PAGE:
            with pytest.raises(OSError, match='No space'):
                for _ in range(1000):
                    filler.write(noise(size))


def test_refused_writes_are_not_read_back(pool, mnt):
    need_root()
    old = noise(16 * PAGE)
    (mnt / 'file').write_bytes(old)
    with open(mnt / 'file', 'r+b', buffering=0) as file, \
            mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
        run('chattr', '+i', mnt / 'file')
        for cached in True, False:
            for offset, size in (0, 4 * PAGE), (5, 5), (PAGE, 5), (5, 3 * PAGE), (0, PAGE + 5):
                if not cached:
                    mapping.madvise(mmap.MADV_DONTNEED)
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                with pytest.raises(PermissionError):
                    os.pwrite(file.fileno(), bytes(size), offset)
                assert mapping[:] == old and os.pread(file.fileno(), len(old), 0) == old


def test_what_a_full_pool_refused_is_not_read_back(pool):
    mnt = pool.create(k=2, m=1, sizes=[8 * MIB] * 3).mount().mnt
    for name in 'written', 'mapped':
        write_synced(mnt / name, noise(512 * KIB))
    fill(pool)
    with open(mnt / 'written', 'r+b', buffering=0) as file, pytest.raises(OSError, match='space'):
        file.write(noise(512 * KIB, 1))
    with pytest.raises(OSError, match='space'):
        with open(mnt / 'mapped', 'r+b') as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = noise(512 * KIB, 1)
            mapping.flush()
    seen = [(mnt / name).read_bytes() for name in ('written', 'mapped')]
    pool.remount()
    assert seen == [(mnt / name).read_bytes() for name in ('written', 'mapped')]


def append(file, source):
    os.write(file, source.read_bytes())


def append_synchronously(file, source):
    os.pwritev(file, [source.read_bytes()], 0, os.RWF_DSYNC)


def copy(file, source):
    with open(source, 'rb') as opened:
        os.copy_file_range(opened.fileno(), file, PAGE)


def allocate(file, source):
    os.posix_fallocate(file, 0, PAGE)


@pytest.mark.parametrize('options, flags, change', [
    ('rw', os.O_APPEND | os.O_SYNC, append), ('rw', os.O_APPEND, append_synchronously),
    ('sync', os.O_APPEND, append), ('rw', os.O_DSYNC, copy), ('rw', os.O_SYNC, allocate)])
def test_a_synchronous_change_outlasts_a_kill(pool, options, flags, change):
    need_root()
    mnt = pool.create(3, 2, 1).mount(options).mnt
    (mnt / 'file').touch()
    if flags & os.O_APPEND:
        run('chattr', '+a', mnt / 'file')
    write_synced(mnt / 'source', noise(PAGE))
    file = os.open(mnt / 'file', os.O_RDWR | flags)
    change(file, mnt / 'source')
    pool.kill(file)
    assert (pool.mount().mnt / 'file').stat().st_size == PAGE


def test_a_time_that_was_set_stays_until_the_next_mapped_write(mnt):
    with open(mnt / 'file', 'w+b') as file:
        file.truncate(PAGE)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[0] = 1
            os.utime(mnt / 'file', (1, 1))
            mapping.flush()
            assert (mnt / 'file').stat().st_mtime == 1
            mapping[1] = 2
            mapping.flush()
            assert (mnt / 'file').stat().st_mtime > 1
    assert (mnt / 'file').read_bytes()[:2] == b'\1\2'


# Many times the requests that the kernel sends at once. The gaps keep them from being merged.
SCATTERED = 600


@contextlib.contextmanager
def paused(pool):
    """As if by busy disks, for a second."""
    pool.daemon.send_signal(signal.SIGSTOP)
    waker = threading.Timer(1, pool.daemon.send_signal, [signal.SIGCONT])
    waker.start()
    yield
    waker.join()


def take_snapshot(pool):
    pool.snapshot('create', 'taken')
    return pool.mnt / '.snapshots/taken/file'


def set_time(pool):
    os.utime(pool.mnt / 'file', (1, 1))
    pool.remount()
    assert (pool.mnt / 'file').stat().st_mtime == 1
    return pool.mnt / 'file'


def unmount(pool):
    return pool.remount().mnt / 'file'


def remount_read_only(pool):
    need_root()
    lacuna('mount', pool.path, pool.mnt, '-o', 'remount,ro')
    return unmount(pool)


def terminate(pool):
    pool.daemon.terminate()
    pool.reap()
    return pool.mount().mnt / 'file'


@pytest.mark.parametrize('act', [take_snapshot, set_time, unmount, remount_read_only, terminate])
def test_nothing_overtakes_the_mapped_pages_that_the_kernel_has_queued(pool, mnt, act):
    """Linux 6.1 and 6.12 let the mapping go while its pages are queued, if no close waits."""
    size = 2 * SCATTERED * PAGE
    libc.mmap.restype = ctypes.c_void_p
    with open(mnt / 'file', 'w+b') as file:
        file.truncate(size)
        address = libc.mmap(None, ctypes.c_size_t(size), mmap.PROT_READ | mmap.PROT_WRITE,
                            mmap.MAP_SHARED, file.fileno(), ctypes.c_long(0))
    assert address != MAP_FAILED
    for offset in range(0, size, 2 * PAGE):
        ctypes.memset(address + offset, 1, 1)
    with paused(pool):
        assert libc.munmap(ctypes.c_void_p(address), ctypes.c_size_t(size)) == 0
        kept = act(pool)
    assert kept.read_bytes()[::2 * PAGE].count(1) == SCATTERED


def test_a_snapshot_is_taken_while_a_program_keeps_changing_mapped_pages(pool, mnt):
    write_synced(mnt / 'file', bytes(2 * SCATTERED * PAGE))
    script = f'''if True:
        import ctypes, mmap, os, sys
        file = os.open(sys.argv[1], os.O_RDWR)
        mapping, zero = mmap.mmap(file, 0), ctypes.c_long(0)
        for turn in range(1, 201):
            for offset in range(0, len(mapping), {2 * PAGE}):
                mapping[offset] = turn
            ctypes.CDLL(None).sync_file_range(file, zero, zero, {SYNC_FILE_RANGE_WRITE})
            print(turn, flush=True)'''
    with subprocess.Popen(['/usr/bin/python3', '-c', script, mnt / 'file'],
                          stdout=subprocess.PIPE) as writer:
        done = [int(writer.stdout.readline()) for _ in range(2)][-1]
        kept = take_snapshot(pool).read_bytes()[::2 * PAGE]
        writer.kill()
    assert min(kept) >= done


CONTAINER = '''if True:
    import ctypes, os, sys
    ready, mapped = os.pipe(), os.pipe()
    if child := os.fork():
        os.close(ready[1])
        os.read(ready[0], 1)
        for name in 'uid_map', 'gid_map':
            with open(f'/proc/{child}/{name}', 'w') as ids:
                ids.write('0 100000 65536')
        os.write(mapped[1], b'.')
        sys.exit(os.waitpid(child, 0)[1] != 0)
    assert ctypes.CDLL(None).unshare(0x10000000) == 0
    os.write(ready[1], b'.')
    os.read(mapped[0], 1)
    os.setgroups([]), os.setgid(0), os.setuid(0)
    os.execvp(sys.argv[1], sys.argv[1:])'''

CALLERS = {
    'the root of a container': ['/usr/bin/python3', '-c', CONTAINER],
    'root without some capabilities': [
        'setpriv', '--bounding-set=-fsetid,-sys_admin', '--clear-groups'],
    'a user with capabilities': [
        'setpriv', f'--reuid={NOBODY}', f'--regid={NOBODY}', '--clear-groups',
        *(f'--{kind}-caps=+fsetid,+fowner,+chown,+sys_admin' for kind in ('inh', 'ambient'))]}

DEEDS = {'acl': 'setfacl -m g:4:r', 'default acl': 'setfacl -d -m g:4:r', 'chmod': 'chmod 2755',
         'chown': 'chown 2', 'truncate': 'truncate -s 1', 'chattr': 'chattr +d',
         'list': 'getfattr -m -'}


@pytest.mark.parametrize('caller', CALLERS)
def test_capabilities_count_as_they_do_on_a_local_filesystem(pool, caller):
    need_root()

    def outcomes(directory):
        for name in DEEDS:
            path = directory / name
            path.mkdir() if 'acl' in name else path.touch()
            os.chown(path, 100001, 100050)
            os.setxattr(path, 'trusted.note', b'')
            path.chmod(0o2666)
        script = ''.join(f'{command} "{name}" 2>&1; echo $?\n' for name, command in DEEDS.items())
        return (run(*CALLERS[caller], 'sh', '-c', script, cwd=directory).stdout,
                {name: oct(stat.S_IMODE((directory / name).stat().st_mode)) for name in DEEDS})

    assert outcomes(pool.create(3, 2, 1).mount('allow_other').mnt) == \
        outcomes(pool.directory('local'))


@pytest.mark.parametrize('name', ['pool #1', 'pool\\043', 'a,b\tc\nd'])
def test_a_pool_is_found_by_its_mount_whatever_its_path_holds(pool, name):
    pool.path = pool.root / name
    lacuna('status', pool.create(3, 2, 1).mount().mnt)
    assert not lacuna('umount', pool.mnt).stderr
    pool.reap()


def test_a_hangup_that_is_ignored_unmounts_nothing(pool):
    pool.create(3, 2, 1).program = lambda: ['nohup', LACUNA]
    pool.mount().daemon.send_signal(signal.SIGHUP)
    time.sleep(0.5)
    write_synced(pool.mnt / 'file', b'text')
    assert is_mounted(pool.mnt)


@pytest.mark.parametrize('detached', [False, True])
def test_ending_a_daemon_leaves_another_mount_at_its_path(pool, mnt, detached):
    need_root()
    held = os.open(mnt, os.O_RDONLY)
    if detached:
        run('umount', '-il', mnt)
    run('mount', '-t', 'tmpfs', '-o', 'size=1m', 'other', mnt)
    try:
        (mnt / 'precious').touch()
        lacuna('umount', pool.path, status=2)
        pool.daemon.terminate()
        pool.reap()
        assert (mnt / 'precious').exists()
    finally:
        os.close(held)
        run('umount', '-i', mnt)


def test_ending_a_daemon_unmounts_it_where_it_has_moved(pool):
    parent = pool.directory('before')
    pool.mnt = pool.mnt.rename(parent / 'mnt')
    pool.create(3, 2, 1).mount()
    pool.mnt = parent.rename(pool.root / 'after') / 'mnt'
    assert is_mounted(pool.mnt)
    pool.daemon.terminate()
    pool.reap()
    assert not is_mounted(pool.mnt)


def daemon_of(command):
    """Until libtool's wrapper has run the real program, its children are shells of that name."""
    if 'lacuna' not in os.path.basename(os.readlink(f'/proc/{command.pid}/exe')):
        return None
    return int(run('pgrep', '-P', command.pid, status=None).stdout or 0)


def test_a_daemon_stays_in_its_callers_process_group_until_it_has_mounted(pool):
    """An automounter lets in only its own group. The pool's holder keeps the daemon waiting."""
    pool.create(3, 2, 1)
    with subprocess.Popen(['flock', pool.path / 'lock', 'sh', '-c', 'echo; cat'],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        command = subprocess.Popen([LACUNA, 'mount', pool.path, pool.mnt])
        daemon = wait_until(lambda: daemon_of(command), 'the daemon has started')
        time.sleep(0.3)
        group = os.getpgid(daemon)
    assert command.wait(120) == 0
    assert group == os.getpgrp() and os.getsid(daemon) == daemon


def test_a_remount_keeps_the_options_that_it_cannot_be_told(pool):
    need_root()

    def remount(options):
        lacuna('mount', pool.path, pool.mnt, '-o', f'remount,{options}')
        return os.statvfs(pool.mnt).f_flag & (os.ST_RELATIME | os.ST_NOATIME)

    flags = os.statvfs(pool.create(3, 2, 1).mount('strictatime,nodiratime,nodev').mnt).f_flag
    assert flags == os.ST_NODIRATIME | os.ST_NODEV
    assert [remount(options) for options in ('dirsync', 'relatime', 'nosuid')] == \
        [0, os.ST_RELATIME, os.ST_RELATIME]
    (pool.mnt / 'directory').mkdir()
    pool.kill()
    assert os.listdir(pool.mount().mnt) == ['directory']


def test_what_was_deleted_while_open_goes_once_the_pool_is_writable(pool, mnt):
    need_root()
    held = os.open(mnt / 'file', os.O_WRONLY | os.O_CREAT)
    os.write(held, noise(MIB))
    (mnt / 'file').unlink()
    os.fsync(held)
    pool.kill(held)

    def files():
        status = os.statvfs(mnt)
        return status.f_files - status.f_ffree

    before = pool.mount('ro') and files()
    lacuna('mount', pool.path, mnt, '-o', 'remount,rw')
    wait_until(lambda: files() == before - 1, 'the file has gone', seconds=60)
