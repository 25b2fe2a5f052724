"""Pools that the first release wrote, in whatever state it left them; and that it refuses ours.

The first release is built from this repository's history: `make soak-upgrade` does that, and names
it in LACUNA_FIRST_RELEASE.
"""
import os
import shutil
import signal
import subprocess

import pytest

from harness import LACUNA, run
from pools import KIB, MIB, noise, tree_of, wait_until, write_synced

FIRST_RELEASE = os.environ['LACUNA_FIRST_RELEASE']

STATES = ('clean', 'crashed', 'degraded', 'scrub', 'repair', 'replace', 'remove', 'rebalance')


def use(pool, program):
    pool.program = lambda: [program]
    return pool


def fill(pool, small_files):
    use(pool, FIRST_RELEASE).run('create', *[pool.disk() for _ in range(7)], '-k', 4, '-m', 2)
    pool.mount()
    for number in range(small_files):
        (pool.mnt / f'{number} {"x" * 200}').write_bytes(noise(10, number))
    for number in range(3):
        write_synced(pool.mnt / f'large {number}', noise(3 * MIB, number))
        pool.remount()
    os.setxattr(pool.mnt / 'large 0', 'user.note', b'kept')
    write_synced(pool.mnt / 'last', noise(KIB))
    return tree_of(pool.mnt)


def interrupt(pool, job):
    """Kills the job once it has shown progress. Returns the command that takes it up again."""
    operands = {'replace': lambda: [pool.members[0], pool.disk()],
                'remove': lambda: [pool.members[0]]}.get(job, list)()
    if job == 'repair':
        for fragment in pool.fragments(1):
            os.truncate(fragment, 100)
    if job == 'rebalance':
        run(FIRST_RELEASE, 'policy', pool.mnt, '-k', 3, '-m', 2)

    def under_way():
        assert process.poll() is None
        running = pool.status()['job']
        return running and running['done'] > 0

    with subprocess.Popen([FIRST_RELEASE, job, pool.path, *operands, '--rate', '64K'],
                          stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(under_way, f'{job} is under way')
            pool.kill()
        finally:
            process.send_signal(signal.SIGKILL)
    return [job, *operands]


def leave(pool, state):
    if state == 'crashed':
        pool.kill()
        return ['repair']
    if state not in ('clean', 'degraded'):
        return interrupt(pool, state)
    pool.umount()
    if state == 'clean':
        return ['repair']
    pool.lose(2)
    pool.mount().umount()
    return ['replace', pool.members[2], pool.members[2]]


def everything(pool):
    return [tree_of(member) for member in pool.members]


@pytest.mark.parametrize('small_files', [10, 1500])
@pytest.mark.parametrize('with_database', [True, False])
@pytest.mark.parametrize('state', STATES)
def test_a_pool_of_the_first_release_is_upgraded_whole(pool, state, with_database, small_files):
    expected = fill(pool, small_files)
    sequel = leave(pool, state)

    before = everything(pool)
    assert tree_of(use(pool, LACUNA).mount('ro').mnt) == expected
    pool.umount()
    assert everything(pool) == before and 'rebuilding it' not in pool.log.read_text()
    if state == 'clean':
        use(pool, FIRST_RELEASE).mount().umount()

    if not with_database:
        use(pool, LACUNA).recover(status=None)
    assert tree_of(use(pool, LACUNA).mount().mnt) == expected
    pool.run(*sequel)
    pool.umount()
    assert pool.status()['state'] == 'healthy'

    pool.lose(3, 5)
    pool.recover()
    assert tree_of(pool.mount().mnt) == expected


@pytest.mark.parametrize('small_files', [10, 1500])
@pytest.mark.parametrize('database', ['upgraded', 'old', 'none'])
def test_the_first_release_refuses_an_upgraded_pool_unharmed(pool, database, small_files):
    expected = fill(pool, small_files)
    pool.umount()
    shutil.copy(pool.path / 'pool.db', pool.root / 'old')
    use(pool, LACUNA).mount().umount()
    if database == 'old':
        shutil.copy(pool.root / 'old', pool.path / 'pool.db')
    if database == 'none':
        (pool.path / 'pool.db').unlink()

    before = everything(pool)
    for command in [['mount', pool.mnt], ['status'], ['repair'], ['recover', *pool.members]]:
        assert 'later version' in use(pool, FIRST_RELEASE).run(*command, status=2).stderr
    assert everything(pool) == before
    assert tree_of(use(pool, LACUNA).mount().mnt) == expected
