"""Taking snapshots on a schedule, and pruning them."""
import contextlib
import json
import os
import re
import subprocess
import time

import pytest

from harness import BUILD, SOURCE, run
from pools import need_root


def names(pool):
    return [snapshot['name']
            for snapshot in json.loads(pool.snapshot('list', '--json').stdout)['snapshots']]


def take(pool, *hours):
    """Takes snapshots with the names that they would have so many hours from now."""
    taken = [time.strftime('@GMT-%Y.%m.%d-%H.%M.%S', time.gmtime(time.time() + 3600 * hour))
             for hour in hours]
    for name in taken:
        pool.snapshot('create', name)
    return taken


def state_of_members(pool):
    return {path: (path.stat().st_size, path.stat().st_mtime_ns)
            for member in pool.members for path in member.rglob('*')}


def test_prune_keeps_the_newest_of_each_period_and_all_with_other_names(pool):
    times = ['2025.12.31-23.00.00', '2026.01.15-12.00.00', '2026.01.31-12.00.00',
             '2026.02.01-23.59.59', '2026.02.02-00.00.00', '2026.02.03-09.00.00',
             '2026.02.03-10.10.00', '2026.02.03-10.50.00']
    others = ['mine', '@GMT-2020.1.1-0.0.0', '@GMT-2020.01.01-00.00.00 and more']
    pool.create(3, 2, 1).mount()
    for name in others + [f'@GMT-{time}' for time in times]:
        pool.snapshot('create', name)

    def kept(*rules):
        said = pool.snapshot('prune', '--dry-run', *rules).stdout
        return [number for number, time in enumerate(times) if time not in said]

    assert kept('--keep-hourly', 2) == [5, 7] and kept('--keep-daily', 3) == [3, 4, 7]
    assert kept('--keep-weekly', 3) == [1, 3, 7] and kept('--keep-monthly', 9) == [0, 2, 7]
    assert 'what to keep' in pool.snapshot('prune', status=2).stderr
    assert len(names(pool)) == len(others + times)
    pool.snapshot('prune', '--keep-hourly', 2, '--keep-monthly', 2)
    assert names(pool) == others + [f'@GMT-{times[number]}' for number in (2, 5, 7)]


@pytest.mark.sanitize
def test_prune_is_not_misled_by_a_wrong_clock(pool):
    pool.create(3, 2, 1).mount()
    future, real, past = take(pool, 90000, 90001), take(pool, -3, -2, -1), take(pool, -200000)
    said = pool.snapshot('prune', '--keep-hourly', 2)
    assert names(pool) == future + real[1:] + past and said.stdout == f'deleted {real[0]}\n'
    assert said.stderr.count('in the future') == 2 and 'just taken' in said.stderr


def test_prune_leaves_what_was_just_taken_and_refuses_to_keep_nothing(pool):
    pool.create(3, 2, 1)
    old = take(pool, -5)
    fresh = [pool.snapshot('create').stdout.strip() for _ in range(2)]
    refusal = pool.snapshot('prune', '--keep-daily', 0, '--keep-hourly', 0, status=2)
    assert 'keep nothing' in refusal.stderr and names(pool) == old + fresh
    pool.snapshot('prune', '--keep-hourly', 1)
    assert names(pool) == fresh


@pytest.mark.threads
def test_prune_leaves_a_snapshot_that_is_in_use_in_any_way(pool):
    need_root()
    (pool.create(3, 2, 1).mount().mnt / 'folder').mkdir()
    (pool.mnt / 'folder/file').write_text('file')
    idle, *used = take(pool, *range(-7, 0))
    opened, listed, just_read, entered, bound, _ = (
        pool.mnt / '.snapshots' / name / 'folder' for name in used)
    with contextlib.ExitStack() as uses:
        uses.enter_context(open(opened / 'file'))
        uses.enter_context(os.scandir(listed))
        (just_read / 'file').read_text()
        uses.enter_context(subprocess.Popen(['cat'], stdin=subprocess.PIPE, cwd=entered))
        run('mount', '--bind', bound, pool.directory('bound'))
        uses.callback(run, 'umount', pool.root / 'bound')
        assert (pool.mnt / '.snapshots' / idle / 'folder/file').exists()
        assert pool.snapshot('prune', '--keep-hourly', 1, '--dry-run').stdout == \
            f'would delete {idle}\n'
        assert pool.snapshot('prune', '--keep-hourly', 1).stderr.count('in use') == 5
        assert names(pool) == used
    pool.remount().snapshot('prune', '--keep-hourly', 1)
    assert names(pool) == used[-1:]


@pytest.mark.sanitize
def test_a_renamed_snapshot_stays_open_and_is_kept_from_prune(pool):
    (pool.create(3, 2, 1).mount().mnt / 'file').write_text('good')
    good, _, last = take(pool, -3, -2, -1)
    with open(pool.mnt / '.snapshots' / good / 'file') as file:
        pool.snapshot('rename', f'{good}/', 'good//')
        assert file.read() == 'good' and not (pool.mnt / '.snapshots' / good).exists()
    for old, new, cause in ('good', last, 'is taken'), ('good', 'a/b', 'slash'), \
            ('good', '', 'empty'), ('good', '/', 'slash'), ('absent', 'new', 'no snapshot'):
        assert cause in pool.snapshot('rename', old, new, status=2).stderr
    pool.kill()
    pool.snapshot('prune', '--keep-hourly', 1)
    assert names(pool) == ['good', last] and pool.snapshot('diff', 'good/').stdout == ''
    pool.snapshot('delete', 'good/')


@pytest.mark.sanitize
def test_if_changed_takes_a_snapshot_only_after_a_change(pool):
    file = pool.create(3, 2, 1).mount('strictatime').mnt / 'file'
    changes = [file.touch, lambda: file.write_text('new'), lambda: file.chmod(0o600),
               lambda: os.setxattr(file, 'user.note', b'')]
    for number, change in enumerate(changes):
        change()
        assert pool.snapshot('create', number, '--if-changed').stdout == f'{number}\n'
        file.read_text()
        assert pool.snapshot('create', '--if-changed').stdout == f'{number}\n'

    pool.umount()
    before = state_of_members(pool)
    pool.snapshot('create', '--if-changed')
    pool.snapshot('prune', '--keep-daily', 1)
    assert state_of_members(pool) == before and names(pool) == ['0', '1', '2', '3']


def run_service(pool):
    """As systemd would, but for its own conditions."""
    unit = (SOURCE / 'system/lacuna-snapshot@.service.in').read_text()
    env = {**os.environ, 'KEEP': re.search(r'"KEEP=(.*)"', unit)[1]}

    def execute(key, status=0):
        line = re.search(f'^{key}=(.*)', unit, re.M)[1].replace('@bindir@', str(BUILD))
        return run('bash', '-c', line.replace('%f', '"$0"'), pool.mnt, env=env, status=status)

    if execute('ExecCondition', None).returncode == 0:
        execute('ExecStart')
    else:
        env['SERVICE_RESULT'] = 'exec-condition'
    execute('ExecStopPost')


def test_the_timers_service_snapshots_and_prunes_only_a_mounted_pool(pool):
    pool.create(3, 2, 1)
    for minute in 10, 20:
        pool.snapshot('create', f'@GMT-2020.01.01-00.{minute}.00')
    run_service(pool)
    assert len(names(pool)) == 2

    (pool.mount().mnt / 'file').touch()
    for _ in 'changed', 'unchanged':
        run_service(pool)
        old, new = names(pool)
        assert old == '@GMT-2020.01.01-00.20.00' < new
