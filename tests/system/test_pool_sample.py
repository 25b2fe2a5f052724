"""A stored pool of format version 1, with a directory in each code. Every later version reads it.

tests/samples/pool-1.tar.gz is never made again. It is what populate() left on a 3+2 pool.
"""
import os
import shutil
import stat

import pytest

from harness import CODES, SOURCE, lacuna, run
from pools import snapshot, write_synced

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


@pytest.mark.sanitize
@pytest.mark.parametrize('lost, with_database', [((), True), ((0, 1), False), ((2, 4), False)])
def test_the_sample_pool_opens_whole(pool, lost, with_database):
    run('tar', '-xf', SOURCE / 'tests/samples/pool-1.tar.gz', '--no-same-owner', '-C', pool.root)
    pool.members = sorted(pool.root.glob('disk *'))
    heading = (pool.path / 'members').read_text().splitlines()[0]
    (pool.path / 'members').write_text('\n'.join([heading, *map(str, pool.members)]))
    pool.lose(*lost)
    if not with_database:
        shutil.rmtree(pool.path)
        lacuna('recover', pool.path, *pool.members, status=1)
    assert ': 0 damaged fragments' in pool.run('scrub', status=1 if lost else 0).stdout

    populate(pool.directory('plain'), lambda path, code: None)
    expected = snapshot(pool.root / 'plain')
    for facts in expected.values():
        facts[1:3] = 0, 0
    assert snapshot(pool.mount().mnt) == expected
    assert {data['policy']['code'] for data in pool.status()['data']} == set(CODES)
    for code in CODES:
        assert lacuna('policy', pool.mnt / code).stdout == f'{code} 3+2, set on /{code}\n'
