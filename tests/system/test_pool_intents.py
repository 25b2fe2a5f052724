"""A stored pool whose journal lies on a set, and ends in intents. Every later version reads it.

It is never made again once it is released. Until then, running this file as root makes it anew.
"""
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from harness import SHM, SOURCE, lacuna, run
from pools import KIB, MIB, Pool, noise, write_synced

ARCHIVE = SOURCE / 'tests/samples/pool-intents.tar.gz'


def make_sample():
    with tempfile.TemporaryDirectory(dir=SHM) as root:
        pool = Pool(Path(root))
        try:
            mnt = pool.create(7, 3, 2).mount().mnt
            copy, log = (os.open(mnt / name, os.O_WRONLY | os.O_CREAT) for name in ('copy', 'log'))
            os.write(log, b'committed')
            os.fsync(log)
            os.write(copy, bytes(MIB))
            os.pwrite(log, b'ahead' * 4 * KIB, 6)
            os.pwrite(log, b'last', 8)
            os.fsync(log)
            pool.kill(copy, log)
            for member in pool.members:
                (member / 'lacuna.reserve').unlink(missing_ok=True)
            run('tar', '-czf', ARCHIVE, '--sort=name', '-C', root,
                *(member.name for member in pool.members))
        finally:
            pool.clean_up()


@pytest.mark.sanitize
@pytest.mark.parametrize('lost', [(), (0, 4)])
def test_the_sample_with_a_set_and_intents_opens_whole(pool, lost):
    run('tar', '-xf', ARCHIVE, '--no-same-owner', '-C', pool.root)
    pool.members = sorted(pool.root.glob('disk *'))
    assert sum(any(member.glob('lacuna.journal/*.log.*')) for member in pool.members) == 5
    pool.lose(*lost)
    shutil.rmtree(pool.path, ignore_errors=True)
    lacuna('recover', pool.path, *pool.members, status=1 if lost else 0)

    mnt = pool.mount().mnt
    assert (mnt / 'log').read_bytes() == b'commitahlasthead' + b'ahead' * (4 * KIB - 2)
    assert (mnt / 'copy').read_bytes() == b''


@pytest.mark.sanitize
def test_a_read_only_pool_with_intents_remembers_damage(pool):
    mnt, old, new = pool.create().mount().mnt, noise(MIB), noise(100 * KIB, 1)
    write_synced(mnt / 'log', old)
    pool.snapshot('create', 'before')
    copy, log = (os.open(mnt / name, os.O_WRONLY | os.O_CREAT) for name in ('copy', 'log'))
    os.fsync(log)
    os.write(copy, bytes(MIB))
    for offset in 5, MIB:
        os.pwrite(log, new, offset)
    os.fsync(log)
    pool.kill(copy, log)
    for fragment in pool.fragments(0):
        with open(fragment, 'r+b') as file:
            file.seek(9000)
            file.write(b'rot')

    def check_files():
        assert (mnt / 'log').read_bytes() == old[:5] + new + old[5 + len(new):] + new
        assert (mnt / '.snapshots/before/log').read_bytes() == old

    pool.mount('ro').run('scrub', status=1)
    check_files()
    pool.umount()
    status = pool.status()
    assert (status['state'], status['tolerance']) == ('degraded', 1) and status['last_scrub']
    pool.mount()
    check_files()
    pool.umount()
    pool.recover()
    pool.mount()
    check_files()


if __name__ == '__main__':
    make_sample()
