"""Stored pools of each format, with a directory in each code. Every later version reads them.

Each is what populate() left on a 3+2 pool, and is never made again once its format is released.
Until then, running this file as root makes tests/samples/pool-2.tar.gz anew.
"""
import os
import shutil
import stat
import tempfile
from pathlib import Path

import pytest

from harness import CODES, SHM, SOURCE, lacuna, run
from pools import MIB, Pool, tree_of, write_synced

ORIGINAL = (SOURCE / 'tests/samples/original').read_bytes()[:3000]
MOMENT = 1_234_567_890_123_456_789


def populate(root, set_policy):
    for code in CODES:
        (root / code).mkdir()
        set_policy(root / code, code)
        write_synced(root / code / 'file', ORIGINAL + code.encode())
        with open(root / code / 'file', 'r+b') as file:
            os.pwrite(file.fileno(), b'overwritten', 100)
            os.pwrite(file.fileno(), b'past a hole', 100_000)
    os.link(root / 'rs/file', root / 'link')
    os.symlink('rs/file', root / 'symlink')
    os.mknod(root / 'fifo', stat.S_IFIFO)
    os.setxattr(root / 'link', 'user.note', b'\0\xff')
    write_synced(root / 'deleted', ORIGINAL)
    os.unlink(root / 'deleted')
    for path in root.rglob('*'):
        if not path.is_symlink():
            path.chmod(0o750 if path.is_dir() else 0o640)
        os.utime(path, ns=(MOMENT, MOMENT), follow_symlinks=False)


def add_format_2(pool):
    """A snapshot that differs, a clone, a preallocation, a flag, and a tombstone still to go."""
    newer = pool.mnt / 'newer'
    newer.mkdir()
    write_synced(newer / 'changed', ORIGINAL)
    lacuna('snapshot', 'create', pool.path, 'before')
    run('cp', newer / 'changed', newer / 'clone')
    write_synced(newer / 'changed', b'changed')
    run('fallocate', '-l', MIB, newer / 'preallocated')
    run('chattr', '+d', newer / 'clone')
    buried = os.open(newer / 'buried', os.O_WRONLY | os.O_CREAT)
    for number in range(3000):
        os.pwrite(buried, b'x', 2 * number)
    os.fsync(buried)
    os.ftruncate(buried, 0)
    os.ftruncate(buried, 6000)
    os.fsync(buried)
    pool.kill(buried)


def check_format_2(root):
    newer = root / 'newer'
    assert (root / '.snapshots/before/newer/changed').read_bytes() == ORIGINAL
    assert (newer / 'clone').read_bytes() == ORIGINAL
    assert (newer / 'changed').read_bytes() == b'changed'
    assert (newer / 'preallocated').stat().st_blocks * 512 == MIB
    assert 'd' in run('lsattr', newer / 'clone').stdout.split()[0]
    assert (newer / 'buried').read_bytes() == bytes(6000)


def make_sample():
    with tempfile.TemporaryDirectory(dir=SHM) as root:
        pool = Pool(Path(root))
        try:
            populate(pool.create(5, 3, 2).mount().mnt,
                     lambda path, code: lacuna('policy', path, '--code', code))
            add_format_2(pool)
            assert (pool.mount('ro').mnt / 'newer/buried').stat().st_blocks, 'too late: try again'
            pool.umount()
            run('tar', '-czf', SOURCE / 'tests/samples/pool-2.tar.gz', '--sort=name', '-C', root,
                pool.path.name, *(member.name for member in pool.members))
        finally:
            pool.clean_up()


def unpack(pool, version):
    archive = SOURCE / f'tests/samples/pool-{version}.tar.gz'
    run('tar', '-xf', archive, '--no-same-owner', '-C', pool.root)
    pool.members = sorted(pool.root.glob('disk *'))
    heading = (pool.path / 'members').read_text().splitlines()[0]
    (pool.path / 'members').write_text('\n'.join([heading, *map(str, pool.members)]))


@pytest.mark.sanitize
@pytest.mark.parametrize('version', [1, 2])
def test_an_earlier_releases_database_is_converted_and_not_rebuilt(pool, version):
    """With so many members gone, only the database can say what the pool holds."""
    unpack(pool, version)
    pool.lose(0, 1, 2)
    assert 'rebuilding' not in pool.run('status', status=3).stderr
    assert pool.status()['files'] > len(CODES)


@pytest.mark.sanitize
@pytest.mark.parametrize('lost, with_database', [((), True), ((0, 1), False), ((2, 4), False)])
@pytest.mark.parametrize('version', [1, 2])
def test_the_sample_pool_opens_whole(pool, version, lost, with_database):
    unpack(pool, version)
    pool.lose(*lost)
    if not with_database:
        shutil.rmtree(pool.path)
        lacuna('recover', pool.path, *pool.members, status=1)
    assert ': 0 damaged fragments' in pool.run('scrub', status=1 if lost else 0).stdout

    populate(pool.directory('plain'), lambda path, code: None)
    expected = tree_of(pool.root / 'plain')
    for facts in expected.values():
        facts[1:3] = 0, 0
    found = tree_of(pool.mount().mnt)
    assert {path: found[path] for path in found if not path.startswith('newer')} == expected
    if version == 2:
        check_format_2(pool.mnt)
    assert {data['policy']['code'] for data in pool.status()['data']} == set(CODES)
    for code in CODES:
        assert lacuna('policy', pool.mnt / code).stdout == f'{code} 3+2, set on /{code}\n'


if __name__ == '__main__':
    make_sample()
