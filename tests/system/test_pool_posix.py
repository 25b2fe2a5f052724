"""What programs expect of a local filesystem. test_pool_model.py covers the rest at random."""
import ctypes
import errno
import fcntl
import mmap
import os
import shutil
import stat
import subprocess
import sys

import pytest

from harness import run
from pools import HEADERS, KIB, MIB, NOBODY, need_root, noise, tree_of

pytestmark = pytest.mark.sanitize


@pytest.fixture
def mnt(pool):
    return pool.create().mount().mnt


def as_nobody(*command, **options):
    need_root()
    return run(*command, user=NOBODY, group=NOBODY, extra_groups=[], cwd='/', **options)


def test_inode_numbers_times_and_special_files_survive_recovery(pool, mnt):
    need_root()
    (mnt / 'file').write_bytes(b'data')
    os.link(mnt / 'file', mnt / 'link')
    os.utime(mnt / 'file', ns=(-10**18 + 1, 5 * 10**18 + 123456789))
    os.chown(mnt / 'file', 4000000000, 7)
    os.chmod(mnt / 'file', 0o7755)
    os.mkfifo(mnt / 'fifo')
    os.mknod(mnt / 'device', stat.S_IFCHR | 0o600, os.makedev(300, 70000))
    os.mknod(mnt / 'socket', stat.S_IFSOCK | 0o600)
    os.symlink('x' * 4095, mnt / 'symlink')

    def facts():
        return {path.name: (*status[:7], status.st_rdev, status.st_atime_ns, status.st_mtime_ns,
                            status.st_ctime_ns)
                for path in mnt.iterdir() for status in [path.lstat()]}

    before = facts()
    assert before['file'][8:10] == (-10**18 + 1, 5 * 10**18 + 123456789)
    assert before['link'] == before['file'] and before['file'][3] == 2
    pool.umount()
    pool.recover(status=0)
    pool.mount()
    assert {name: row[:2] + row[3:] for name, row in facts().items()} == \
        {name: row[:2] + row[3:] for name, row in before.items()}


def test_names_and_xattrs_hold_any_bytes(pool, mnt):
    name = bytes(byte for byte in range(1, 256) if byte != ord('/')) + b'!'
    path = os.fsencode(mnt) + b'/' + name
    open(path, 'w').close()
    os.setxattr(path, b'user.' + name[:250], bytes(range(256)) * 256)
    os.setxattr(path, 'user.empty', b'')
    for call, error in [
            (lambda: open(path + b'x', 'w'), errno.ENAMETOOLONG),
            (lambda: os.setxattr(path, 'user.empty', b'', os.XATTR_CREATE), errno.EEXIST),
            (lambda: os.setxattr(path, 'user.no', b'', os.XATTR_REPLACE), errno.ENODATA),
            (lambda: os.setxattr(path, 'system.x', b''), errno.EOPNOTSUPP)]:
        with pytest.raises(OSError) as raised:
            call()
        assert raised.value.errno == error
    pool.remount()
    assert os.listdir(os.fsencode(mnt)) == [name] and len(name) == 255
    assert os.getxattr(path, b'user.' + name[:250]) == bytes(range(256)) * 256
    assert os.getxattr(path, 'user.empty') == b''


def test_a_sparse_file_of_a_tebibyte(pool, mnt):
    with open(mnt / 'sparse', 'wb') as file:
        file.truncate(1 << 40)
        os.pwrite(file.fileno(), noise(64 * KIB), 1 << 39)
        os.pwrite(file.fileno(), b'end', (1 << 40) - 3)
    run('fallocate', '--punch-hole', '-o', (1 << 39) + 4 * KIB, '-l', 8 * KIB, mnt / 'sparse')
    with open(pool.remount().mnt / 'sparse', 'rb', buffering=0) as file:
        edges = [0]
        for whence in [os.SEEK_DATA, os.SEEK_HOLE] * 3:
            edges.append(file.seek(edges[-1], whence))
        assert edges[1:] == [(1 << 39) + n * KIB for n in (0, 4, 12, 64)] + [(1 << 40) - 3, 1 << 40]
        assert os.pread(file.fileno(), 9, (1 << 40) - 5) == b'\0\0end'
        assert os.fstat(file.fileno()).st_blocks == 56 * KIB // 512 + 1


def test_shared_mmap_reaches_the_members_even_on_sigterm(pool, mnt):
    (mnt / 'file').write_bytes(bytes(MIB))
    descriptor = os.open(mnt / 'file', os.O_RDWR)
    mapping = mmap.mmap(descriptor, MIB)
    os.close(descriptor)
    mapping[:] = noise(MIB)
    assert (mnt / 'file').read_bytes() == noise(MIB)
    pool.daemon.terminate()
    pool.reap()
    mapping.close()
    assert (pool.mount().mnt / 'file').read_bytes() == noise(MIB)


@pytest.mark.threads
def test_appenders_in_several_processes_lose_no_line(pool, mnt):
    script = 'for i in $(seq 200); do echo "$0 $i" >>"$1"; done'
    writers = [subprocess.Popen(['sh', '-c', script, name, mnt / 'log']) for name in 'abc']
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    assert sorted((pool.remount().mnt / 'log').read_text().splitlines()) == \
        sorted(f'{name} {i}' for name in 'abc' for i in range(1, 201))


@pytest.mark.parametrize('lock', ['flock', 'lockf'])
def test_locks_exclude_other_processes(mnt, lock):
    contend = [sys.executable, '-c', f'import fcntl, sys; fcntl.{lock}(open(sys.argv[1], "w"),'
               'fcntl.LOCK_EX | fcntl.LOCK_NB)', mnt / 'file']
    with open(mnt / 'file', 'w') as file:
        getattr(fcntl, lock)(file, fcntl.LOCK_EX)
        assert 'BlockingIOError' in run(*contend, status=1).stderr
    run(*contend)


def test_a_listing_sees_each_lasting_entry_once_while_others_change(mnt):
    lasting = {f'lasting {i:04}' for i in range(1500)}
    for i in range(1500):
        (mnt / f'lasting {i:04}').touch()
        (mnt / f'passing {i:04}').touch()
    seen = []
    with os.scandir(mnt) as entries:
        for count, entry in enumerate(entries):
            seen.append(entry.name)
            if count < 1500:
                (mnt / f'passing {count * 7 % 1500:04}').rename(mnt / f'lasting {count:04}')
    assert sorted(name for name in seen if name in lasting) == sorted(lasting)


def test_a_removed_directory_and_a_replaced_file_stay_usable(mnt):
    (mnt / 'directory').mkdir()
    (mnt / 'old').write_bytes(b'old')
    (mnt / 'new').write_bytes(b'new')
    directory, old = os.open(mnt / 'directory', os.O_RDONLY), os.open(mnt / 'old', os.O_PATH)
    (mnt / 'directory').rmdir()
    (mnt / 'new').rename(mnt / 'old')
    with open(f'/proc/self/fd/{old}', 'rb') as file:
        assert file.read() == b'old'
    assert os.fstat(directory).st_nlink == 0 and os.listdir(directory) == []
    os.close(directory)
    os.close(old)


@pytest.mark.parametrize('options, moves', [('rw', True), ('noatime', False)])
def test_atime_follows_the_first_read_unless_noatime(pool, mnt, options, moves):
    (mnt / 'file').write_bytes(b'data')
    os.utime(mnt / 'file', (1000, 2000))
    (pool.remount(options).mnt / 'file').read_bytes()
    assert ((pool.remount().mnt / 'file').stat().st_atime > 2000) == moves


def test_the_kernel_enforces_modes_sticky_bits_and_acls_for_a_second_user(pool):
    need_root()
    mnt = pool.create().mount('allow_other').mnt
    for name, mode in ('sticky', 0o1777), ('group', 0o2777), ('inherits', 0o700):
        (mnt / name).mkdir()
        (mnt / name).chmod(mode)
    os.chown(mnt / 'group', 0, 4321)
    (mnt / 'sticky/secret').touch(0o600)
    run('setfacl', '-m', f'u:{NOBODY}:rx,d:u:{NOBODY}:r', mnt / 'inherits')
    run('sh', '-c', 'umask 077; echo text >"$0"', mnt / 'inherits/file')
    shutil.copy('/usr/bin/id', mnt / 'id')
    (mnt / 'id').chmod(0o4777)
    pool.remount('allow_other')

    as_nobody('cat', mnt / 'sticky/secret', status=1)
    as_nobody('rm', '-f', mnt / 'sticky/secret', status=1)
    as_nobody('touch', mnt / 'new', status=1)
    as_nobody('mkdir', mnt / 'group/made')
    made = (mnt / 'group/made').stat()
    assert (made.st_uid, made.st_gid, made.st_mode & stat.S_ISGID) == (NOBODY, 4321, stat.S_ISGID)
    as_nobody('setfacl', '-m', 'u:1:r', mnt / 'group/made')
    assert not (pool.remount('allow_other').mnt / 'group/made').stat().st_mode & stat.S_ISGID

    assert as_nobody('cat', mnt / 'inherits/file').stdout == 'text\n'
    (mnt / 'inherits/file').chmod(0o600)
    as_nobody('cat', mnt / 'inherits/file', status=1)
    assert 'mask::---' in run('getfacl', pool.remount('allow_other').mnt / 'inherits/file').stdout

    assert as_nobody(mnt / 'id', '-u').stdout == '0\n'
    as_nobody('sh', '-c', 'echo >>"$0"', mnt / 'id')
    assert stat.S_IMODE((mnt / 'id').stat().st_mode) == 0o777


def test_members_the_database_and_the_socket_are_closed_to_other_users(pool):
    need_root()
    (pool.create().mount().mnt / 'file').write_bytes(b'data')
    pool.run('scrub')
    as_nobody('ls', pool.mnt, status=2)
    for directory in pool.path, *pool.members:
        as_nobody('ls', directory, status=2)
        assert {path: oct(path.lstat().st_mode) for path in directory.rglob('*')
                if path.lstat().st_mode & 0o077} == {}


def test_an_ordinary_user_mounts_through_fusermount3(pool):
    """In a mount namespace of its own, which has a /dev/fuse with Debian's usual mode."""
    need_root()
    home = pool.home_of_nobody()
    story = '''
        mkdir a b c mnt && ./lacuna create pool a b c && ./lacuna mount pool mnt || exit
        echo kept >mnt/file; ./lacuna policy mnt/file -k 1; ./lacuna umount mnt || exit
        rm -r a/* && ./lacuna mount pool mnt || exit
        cat mnt/file; ./lacuna umount mnt'''
    result = run('unshare', '--mount', 'sh', '-ec', f'''
        mount -t tmpfs dev "$1"; mknod -m 666 "$1/fuse" c 10 229; mount --bind "$1/fuse" /dev/fuse
        exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups sh -c "$0"''',
                 story, pool.directory('dev'), cwd=home,
                 env={**os.environ, 'LD_LIBRARY_PATH': str(home)})
    assert result.stdout.endswith('kept\n')


def test_rename_flags(mnt):
    renameat2, at_cwd = ctypes.CDLL(None, use_errno=True).renameat2, -100
    (mnt / 'a/directory').mkdir(parents=True)
    (mnt / 'file').write_bytes(b'data')
    paths = at_cwd, bytes(mnt / 'file'), at_cwd, bytes(mnt / 'a/directory')
    assert renameat2(*paths, 1) == -1 and ctypes.get_errno() == errno.EEXIST
    assert renameat2(*paths, 2) == 0
    assert (mnt / 'file').is_dir() and (mnt / 'a/directory').read_bytes() == b'data'
    assert (mnt.stat().st_nlink, (mnt / 'a').stat().st_nlink) == (4, 2)


def test_git_and_rsync(pool, mnt):
    run('rsync', '-aHX', f'{HEADERS}/linux/', mnt / 'tree')
    git = ['git', '-C', mnt / 'tree', '-c', 'user.name=test', '-c', 'user.email=test@localhost']
    for command in 'init', 'add .', 'commit -m first', 'rm -r netfilter', 'commit -m second', 'gc':
        run(*git, *command.split())
    pool.lose(0, 5)
    pool.remount()
    run(*git, 'fsck', '--strict')
    run(*git, 'checkout', 'HEAD~')
    assert run('rsync', '-rlnci', f'{HEADERS}/linux/', mnt / 'tree').stdout.count('>f') == 0
    run('rsync', '-aHX', f'{mnt}/tree/', pool.root / 'copy')
    assert tree_of(pool.root / 'copy', times=False) == tree_of(mnt / 'tree', times=False)


@pytest.mark.threads
def test_sqlite_in_wal_mode_with_two_writers(pool, mnt):
    run('sqlite3', mnt / 'db', 'PRAGMA journal_mode = WAL; CREATE TABLE t (x)')
    script = pool.root / 'script'
    script.write_text('.timeout 60000\n' + 'INSERT INTO t VALUES (randomblob(9000));\n' * 150)
    writers = [subprocess.Popen(['sqlite3', '-bail', mnt / 'db', f".read '{script}'"])
               for _ in range(2)]
    assert [writer.wait() for writer in writers] == [0, 0]
    pool.kill()
    assert run('sqlite3', pool.mount().mnt / 'db',
               'PRAGMA integrity_check; SELECT count(*) FROM t').stdout == 'ok\n300\n'
