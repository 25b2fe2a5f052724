"""A job belongs to the pool: it outlives its command, and ends only when it is done or stopped."""
import contextlib
import re
import signal
import subprocess
import time

import pytest

from harness import LACUNA
from pools import MIB, noise, wait_until, write_synced

pytestmark = [pytest.mark.sanitize, pytest.mark.threads]

DATA = noise(3 * MIB)
LONGER_THAN_A_RESUME = 3


def filled(pool):
    write_synced(pool.create(3, 2, 1).mount().mnt / 'file', DATA)
    return pool


def running(pool):
    return (pool.status()['job'] or {}).get('name')


@contextlib.contextmanager
def started(pool, name, *operands, rate='1K'):
    command = ['env', '--default-signal', LACUNA]  # nohup and & hand down ignored signals
    with subprocess.Popen([*command, name, pool.path, *operands, '--rate', rate], text=True,
                          stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as job:
        try:
            wait_until(lambda: (pool.path / 'control').exists()
                       and (pool.status()['job'] or {}).get('done'), 'the job has begun')
            yield job
        finally:
            job.kill()


def rot(fragment, offset=5000):
    with open(fragment, 'r+b') as file:
        file.seek(offset)
        file.write(b'rotten')


def test_a_job_outlives_a_hangup_and_an_unmount_until_it_is_stopped(pool):
    with started(filled(pool), 'replace', pool.members[0], pool.disk()) as job:
        job.send_signal(signal.SIGHUP)
        job.wait()
    wait_until(lambda: pool.status()['job']['rate'], 'its rate is known')
    assert re.search(r'Running +replace, .*, 1\.0 KiB/s, \d+:\d\d:\d\d left',
                     pool.run('status', status=1).stdout)

    pool.umount()
    assert pool.status()['unfinished_job'] == 'replace'
    wait_until(lambda pool=pool.mount(): running(pool) == 'replace', 'it is resumed')
    assert pool.run('stop').stdout == 'stopped replace\n'
    assert not running(pool) and not pool.remount().status()['unfinished_job']
    assert pool.run('stop').stdout == 'no job is running or unfinished\n'


@pytest.mark.parametrize('number', [signal.SIGTERM, signal.SIGINT])
def test_the_next_mount_resumes_a_scrub_that_a_shutdown_ended_but_not_ctrl_c(pool, number):
    with started(filled(pool), 'scrub', rate='1M') as job:
        job.send_signal(number)
        assert job.wait() == 2 and not running(pool)
    if number == signal.SIGINT:
        assert not pool.remount().status()['unfinished_job']
    else:
        wait_until(lambda pool=pool.remount(): pool.status()['last_scrub'], 'the scrub has ended')
        assert not pool.status()['unfinished_job']


def test_an_unfinished_job_outlasts_a_recovery_to_new_paths(pool):
    with started(filled(pool), 'scrub') as job:
        job.terminate()
        job.wait()
    pool.umount()
    pool.run('recover', *pool.members)
    assert pool.status()['unfinished_job'] == 'scrub'


@pytest.mark.parametrize('mounted', [True, False])
def test_a_replacement_goes_ahead_of_a_scrub_which_is_then_resumed(pool, mounted):
    filled(pool)
    if not mounted:
        pool.umount()
    with started(pool, 'scrub') as scrub:
        pool.run('replace', pool.members[0], pool.disk())
        assert re.search('resume', scrub.stderr.read())
    if not mounted:
        pool.mount()
    wait_until(lambda: running(pool) == 'scrub', 'the scrub is resumed')


def test_a_rebuild_that_was_stopped_is_not_taken_up_unasked(pool):
    filled(pool).lose(0)
    with started(pool, 'replace', pool.members[0], pool.disk()):
        pool.run('stop')
    pool.remount('repair_after=0s')
    time.sleep(LONGER_THAN_A_RESUME)
    assert not running(pool) and pool.status()['members'][0]['leaving']


def test_what_a_scrub_finds_in_an_unmounted_pool_outlasts_the_pool_directory(pool):
    filled(pool).umount()
    rot(pool.fragments(1)[0])
    pool.run('scrub', status=1)
    pool.recover()
    assert (pool.status()['tolerance'], pool.status()['damaged_fragments']) == (0, 1)


def test_a_scrub_names_each_lost_file_once_in_order_and_advises_no_scrub(pool):
    pool.create(5, 4, 1)
    for _ in range(3):
        pool.mount()
        for name in 'cab':
            with open(pool.mnt / name, 'ab') as file:
                file.write(noise(MIB))
        pool.umount()
    pool.lose(0, 1)
    lines = pool.run('scrub', status=3).stdout.splitlines()
    assert lines[:3] == [f'beyond repair: /{name}' for name in 'abc']
    assert 'delete nothing yet' in lines[3]
    assert lines[4].endswith('6 fragments on 2 missing members; 3 files beyond repair')
    assert not any('lacuna scrub' in line for line in lines)
