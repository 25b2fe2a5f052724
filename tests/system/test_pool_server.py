"""What servers and their administrators expect of a mount."""
import ctypes
import errno
import mmap
import os
import signal
import stat
import struct
import subprocess

import pytest

from harness import BUILD, LACUNA, lacuna, run
from pools import MIB, NOBODY, is_mounted, need_root, tree_of, wait_until, write_synced

pytestmark = pytest.mark.sanitize

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD, RENAME_WHITEOUT = -100, 4
CAPABILITY = struct.pack('<5I', 0x2000000, 1 << 13, 0, 0, 0)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def built_with(operation):
    return f'#define HAVE_STRUCT_FUSE_LOWLEVEL_OPS_{operation} ' in (BUILD / 'config.h').read_text()


@pytest.fixture
def mnt(pool):
    return pool.create(3, 2, 1).mount().mnt


def succeeds(call, *arguments):
    try:
        call(*arguments)
    except OSError:
        return False
    return True


@pytest.mark.parametrize('cached_before', [False, True])
def test_what_a_mapping_wrote_is_no_hole(pool, mnt, cached_before):
    path = mnt / 'file'
    path.touch()
    os.truncate(path, MIB)
    if cached_before:
        path.read_bytes()
    with open(path, 'r+b') as file, mmap.mmap(file.fileno(), MIB) as mapping:
        mapping[MIB // 2] = 1
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) <= MIB // 2
        assert os.lseek(file.fileno(), MIB // 2, os.SEEK_HOLE) > MIB // 2
        run('cp', path, pool.root / 'copy')
        assert (pool.root / 'copy').read_bytes() == mapping[:]
    with open(path, 'rb') as file:
        wait_until(lambda: os.lseek(file.fileno(), 0, os.SEEK_DATA) == MIB // 2, 'holes show')


@pytest.mark.parametrize('start, length', [(mmap.PAGESIZE, mmap.PAGESIZE), (100, 100)])
def test_a_punched_hole_shows_until_a_mapping_may_have_filled_it(mnt, start, length):
    with open(mnt / 'file', 'w+b', buffering=0) as file:
        file.write(bytes(MIB))
        run('fallocate', '--punch-hole', '-o', start, '-l', length, mnt / 'file')
        assert file.seek(0, os.SEEK_HOLE) == (MIB if start % mmap.PAGESIZE else start)
        with mmap.mmap(file.fileno(), MIB) as mapping:
            mapping[start] = 1
            assert file.seek(0, os.SEEK_HOLE) > start


def test_a_mount_without_a_majority_is_writable_once_the_disks_arrive(pool):
    pool.create()
    for member in pool.members[:3]:
        member.rename(f'{member} away')
    pool.mount()
    with pytest.raises(OSError, match='Read-only'):
        (pool.mnt / 'file').touch()
    for member in pool.members[:3]:
        os.rename(f'{member} away', member)
    wait_until(lambda: succeeds((pool.mnt / 'file').touch), 'it can be written')


def test_a_mount_point_stands_for_its_pool(pool, mnt):
    for command in 'status', 'scrub', 'repair', 'rebalance', 'inspect':
        lacuna(command, mnt)
    lacuna('add', mnt, pool.disk())
    assert len(pool.status()['members']) == 4
    lacuna('recover', mnt, *pool.members, status=2)
    assert not os.listdir(mnt)
    (mnt / 'part').mkdir()
    assert 'is inside the pool' in lacuna('status', mnt / 'part', status=2).stderr
    lacuna('umount', pool.path)
    pool.reap()


def test_mounting_clears_a_dead_mount(pool, mnt):
    held = os.open(mnt, os.O_RDONLY)
    pool.daemon.kill()
    pool.reap(-signal.SIGKILL)
    assert 'dead mount' in lacuna('mount', pool.path, mnt).stderr
    os.close(held)
    (mnt / 'file').touch()
    lacuna('umount', mnt)
    assert not is_mounted(mnt)


def test_a_mount_waits_for_an_unmount(pool, mnt):
    (mnt / 'file').write_bytes(b'kept')
    with subprocess.Popen([LACUNA, 'umount', mnt]) as unmount:
        lacuna('mount', pool.path, mnt)
    pool.reap()
    assert unmount.returncode == 0 and (mnt / 'file').read_bytes() == b'kept'


def remount(pool, options, status=0):
    need_root()
    return lacuna('mount', pool.path, pool.mnt, '-o', f'remount,{options}', status=status)


def test_a_remount_to_read_only_commits_and_can_be_undone(pool, mnt):
    with open(mnt / 'file', 'wb') as file:
        file.write(b'kept')
        assert 'in use' in remount(pool, 'ro', status=2).stderr
    remount(pool, 'ro')
    assert not succeeds((mnt / 'new').touch)
    remount(pool, 'rw')
    (mnt / 'new').touch()
    remount(pool, 'ro')
    pool.kill()
    assert sorted(os.listdir(pool.mount().mnt)) == ['file', 'new']


def test_a_read_only_mount_leaves_the_members_alone_until_it_is_remounted(pool, mnt):
    (mnt / 'file').write_bytes(bytes(MIB))
    remount(pool, 'ro')
    before = [tree_of(member) for member in pool.members]
    assert 'read-only' in pool.run('rebalance', status=2).stderr
    pool.remount('ro')
    assert [tree_of(member) for member in pool.members] == before
    remount(pool, 'rw')
    write_synced(mnt / 'new', b'kept')
    pool.run('rebalance')
    pool.kill()
    assert (pool.mount().mnt / 'new').read_bytes() == b'kept'


@pytest.mark.parametrize('option', ['sync', 'dirsync'])
@pytest.mark.parametrize('change, left', [
    (lambda old: old.rename(old.with_name('new')), ['new']),
    (lambda old: old.with_name('new').mkdir(), ['new', 'old']),
    (lambda old: old.unlink(), [])], ids=['rename', 'mkdir', 'unlink'])
def test_sync_options_cover_directories(pool, option, change, left):
    (pool.create(3, 2, 1).mount(option).mnt / 'old').touch()
    change(pool.mnt / 'old')
    pool.kill()
    assert sorted(os.listdir(pool.mount().mnt)) == left


def test_strictatime_follows_every_opening(pool):
    path = pool.create(3, 2, 1).mount('strictatime').mnt / 'file'
    path.write_bytes(bytes(8192))
    times = set()
    wait_until(lambda: path.read_bytes() and times.add(path.stat().st_atime_ns) or len(times) > 3,
               'the atime has moved thrice', seconds=30)


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack('I', 128), 136)
    checked(libc.name_to_handle_at(AT_FDCWD, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle


def by_handle(mnt, handle, use):
    root = os.open(mnt, os.O_RDONLY)
    try:
        descriptor = checked(libc.open_by_handle_at(root, handle, os.O_RDONLY))
    finally:
        os.close(root)
    try:
        return use(descriptor)
    finally:
        os.close(descriptor)


def test_file_handles_outlast_recovery_but_not_their_files(pool, mnt):
    need_root()
    (mnt / 'a/b').mkdir(parents=True)
    for name in 'kept', 'deleted':
        (mnt / 'a/b' / name).write_text(name)
    directory, kept, deleted = (handle_of(mnt / 'a/b' / name) for name in ('', 'kept', 'deleted'))
    (mnt / 'a/b/deleted').unlink()
    pool.umount()
    pool.recover(status=0)
    pool.mount()
    assert by_handle(mnt, kept, lambda file: os.read(file, 9)) == b'kept'
    assert by_handle(mnt, directory, lambda file: os.readlink(f'/proc/self/fd/{file}')) == \
        str(mnt / 'a/b')
    with pytest.raises(OSError) as stale:
        by_handle(mnt, deleted, os.fstat)
    assert stale.value.errno == errno.ESTALE


def test_a_rename_can_leave_a_whiteout(pool, mnt):
    need_root()
    (mnt / 'old').write_text('text')
    checked(libc.renameat2(AT_FDCWD, bytes(mnt / 'old'), AT_FDCWD, bytes(mnt / 'new'),
                           RENAME_WHITEOUT))
    whiteout = (pool.remount().mnt / 'old').lstat()
    assert (whiteout.st_mode, whiteout.st_rdev) == (stat.S_IFCHR, 0)
    assert (mnt / 'new').read_text() == 'text'


@pytest.mark.parametrize('command', ['echo >>"$0"', 'truncate -s 1 "$0"', 'fallocate -l 1 "$0"'])
def test_only_the_files_group_keeps_setgid_through_a_write(pool, command):
    need_root()
    path = pool.create(3, 2, 1).mount('allow_other').mnt / 'file'
    path.touch()
    for group, mode in (NOBODY, 0o2666), (0, 0o666):
        os.chown(path, 0, group)
        path.chmod(0o2666)
        run('sh', '-c', command, path, user=NOBODY, group=NOBODY, extra_groups=[], cwd='/')
        assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_listing_ends_while_its_entries_are_renamed(mnt):
    names = [f'{number:0200}' for number in range(400)]
    for name in names:
        (mnt / name).touch()
    seen = []
    with os.scandir(mnt) as entries:
        for entry in entries:
            seen.append(entry.name)
            assert len(seen) <= len(names)
            os.rename(entry.path, mnt / 'away')
            os.rename(mnt / 'away', entry.path)
    assert seen == names


def test_the_handle_of_a_file_that_a_crash_took_back_fits_no_other(pool, mnt):
    need_root()
    pool.umount()
    run('cp', '-a', pool.path, *pool.members, pool.directory('before'))
    (pool.mount().mnt / 'first').touch()
    handle, number = handle_of(mnt / 'first'), (mnt / 'first').stat().st_ino
    pool.umount()
    run('rm', '-r', pool.path, *pool.members)
    run('mv', *(pool.root / 'before').iterdir(), pool.root)
    (pool.mount().mnt / 'second').touch()
    assert (mnt / 'second').stat().st_ino == number
    with pytest.raises(OSError, match='Stale'):
        by_handle(mnt, handle, os.fstat)


CHANGES = {
    'append': 'echo >>file', 'touch': 'touch file', 'overwrite': 'echo 1<>file',
    'truncate': 'truncate -s 0 file', 'chmod': 'chmod 600 file', 'chown': 'chown 1 file',
    'backdate': 'touch -d @0 file', 'xattr': 'setfattr -n user.a file', 'link': 'ln file link',
    'rename': 'mv file moved', 'remove': 'rm -f file', 'replace': 'mv -f other file',
    'make inside': 'touch directory/new', 'move in': 'mv another directory',
    'remove inside': 'rm directory/old', 'move out': 'mv directory/old .',
    'rename directory': 'mv directory moved'}


@pytest.mark.parametrize('flag, allowed', [
    ('i', set()), ('a', {'append', 'touch', 'make inside', 'move in'})])
def test_chattr_is_kept_and_enforced(pool, mnt, flag, allowed):
    need_root()
    run('sh', '-ec', 'mkdir directory; echo text | tee file other another directory/old', cwd=mnt)
    run('chattr', f'+{flag}', mnt / 'file', mnt / 'directory')
    pool.remount()
    assert run('lsattr', mnt / 'file').stdout.split()[0].strip('-') == flag
    assert {name for name, command in CHANGES.items()
            if run('sh', '-c', command, cwd=mnt, status=None).returncode == 0} == allowed
    assert (mnt / 'file').read_text().strip() == 'text'
    run('chattr', f'-{flag}', mnt / 'file', mnt / 'directory')
    run('rm', '-r', mnt / 'file', mnt / 'directory')


def test_chattr_moves_the_ctime(mnt):
    (mnt / 'file').touch()
    before = (mnt / 'file').stat().st_ctime_ns
    run('chattr', '+d', mnt / 'file')
    assert (mnt / 'file').stat().st_ctime_ns > before


def test_an_append_only_file_cannot_be_changed_through_a_descriptor(mnt):
    need_root()
    (mnt / 'file').write_text('text')
    with open(mnt / 'file', 'r+b', buffering=0) as earlier:
        run('chattr', '+a', mnt / 'file')
        assert not succeeds(earlier.write, b'x')
    with open(mnt / 'file', 'a+b') as file:
        assert not succeeds(mmap.mmap, file.fileno(), 4)

    run('chattr', '-a', mnt / 'file')
    os.setxattr(mnt / 'file', 'security.capability', CAPABILITY)
    run('chattr', '+a', mnt / 'file')
    assert not succeeds(open, mnt / 'file', 'a+b')


def test_a_file_without_a_name_can_be_given_one(pool, mnt):
    if not built_with('TMPFILE'):
        assert not succeeds(os.open, mnt, os.O_TMPFILE | os.O_WRONLY)
        return
    with open(os.open(mnt, os.O_TMPFILE | os.O_WRONLY), 'wb') as file:
        file.write(b'text')
        assert not os.listdir(mnt)
        run('ln', '-L', f'/proc/{os.getpid()}/fd/{file.fileno()}', mnt / 'file')
    assert (pool.remount().mnt / 'file').read_bytes() == b'text'


def test_a_birth_time_stays(pool, mnt):
    (mnt / 'file').touch()
    made = (mnt / 'file').stat().st_mtime_ns
    os.utime(mnt / 'file', (1, 1))
    born = run('stat', '-c', '%.9W', pool.remount().mnt / 'file').stdout
    assert int(born.replace('.', '')) == (made if built_with('STATX') else 0)


@pytest.mark.parametrize('command', ['echo more >>file', 'truncate -s 1 file', ': >file',
                                     'fallocate -l 9000 file', 'dd if=file of=file conv=notrunc'])
@pytest.mark.parametrize('user, left', [(NOBODY, 0o777), (0, 0o6777)])
def test_a_change_of_contents_takes_privileges_away(pool, command, user, left):
    need_root()
    file = pool.create(3, 2, 1).mount('allow_other').mnt / 'file'
    file.write_text('after this write, the kernel knows that there is nothing to take away')
    file.chmod(0o6777)
    subprocess.run(['sh', '-c', command], cwd=file.parent, user=user, group=user, check=True,
                   capture_output=True)
    assert stat.S_IMODE(file.stat().st_mode) == left


def test_a_stranger_cannot_take_privileges_away(pool):
    need_root()
    file = pool.create(3, 2, 1).mount('allow_other').mnt / 'file'
    file.touch()
    file.chmod(0o6755)
    chown = subprocess.run(['/usr/bin/python3', '-c', 'import os; os.chown("file", -1, -1)'],
                           cwd=file.parent, user=NOBODY, group=NOBODY, capture_output=True)
    assert b'PermissionError' in chown.stderr and stat.S_IMODE(file.stat().st_mode) == 0o6755


def test_chown_clears_setuid_and_a_write_clears_capabilities(mnt):
    need_root()
    file = mnt / 'file'
    file.write_text('text')
    for owner in (NOBODY, -1):
        file.chmod(0o6755)
        os.chown(file, owner, -1)
        assert stat.S_IMODE(file.stat().st_mode) == 0o755
    with open(file, 'ab', buffering=0) as opened:
        opened.write(b'first')
        os.setxattr(file, 'security.capability', CAPABILITY)
        opened.write(b'second')
    assert 'security.capability' not in os.listxattr(file)
