"""A pool that nobody watches: it tells a program what happens, and rebuilds by itself."""
import email.policy
import json
import os
import signal
import subprocess
import sys

import pytest

from harness import SOURCE, lacuna, run
from pools import MIB, noise, wait_until, write_synced

pytestmark = [pytest.mark.sanitize, pytest.mark.threads]

DATA = noise(3 * MIB)


def listener(pool, script='cat >>"$0.heard"'):
    program = pool.root / 'listener; $(no shell)'
    program.write_text(f'#!/bin/sh\n{script}\n')
    program.chmod(0o755)
    return program


def heard(program, count=0):
    def lines():
        path = program.with_name(f'{program.name}.heard')
        return path.read_text().split('\n')[:-1] if path.exists() else []

    wait_until(lambda: len(lines()) >= count, f'{count} events have come')
    return [json.loads(line) for line in lines()]


def logged(pool, text):
    wait_until(lambda: text in pool.log.read_text(), f'the log says {text!r}')


def unplug(pool, *indexes):
    for index in indexes:
        pool.members[index].rename(f'{pool.members[index]} away')


def plug_in(pool, *indexes):
    for index in indexes:
        os.rename(f'{pool.members[index]} away', pool.members[index])


def filled(pool, spares=0, **shape):
    write_synced(pool.create(**shape).mount().mnt / 'file', DATA)
    pool.spares = [pool.directory(f'spare {number}') for number in range(spares)]
    if spares:
        pool.run('add', *pool.spares, '--spare')
    pool.umount()
    return pool


def survives(pool, *disks):
    pool.umount()
    for disk in disks:
        disk.rename(f'{disk} lost')
    return (pool.mount('ro').mnt / 'file').read_bytes() == DATA


def test_each_event_is_told_once(pool):
    program = listener(pool)
    filled(pool).mount(f'notify={program}')
    pool.run('scrub')
    heard(program, 1)
    for count, index in enumerate([0, 1, 2], 2):
        unplug(pool, index)
        heard(program, count)
    assert heard(program)[-1]['status'].keys() == pool.status().keys()
    pool.umount()
    events = heard(program)
    # A commit that was under way as the third disk went has failed, which is news of its own.
    faults = [(event['status']['read_only'], event['status']['commit_error']) for event in events]
    assert len(set(faults[3:])) == len(faults[3:])
    assert [(event['event'], event['status']['state']) for event in events[:4]] == [
        ('job', 'healthy'), ('state', 'degraded'), ('state', 'degraded'),
        ('data-lost', 'data-lost')]
    assert (events[0]['job'], events[0]['error']) == ('scrub', None)


def test_a_pool_that_is_nearly_full_says_so_once(pool):
    program = listener(pool)
    pool.create(k=2, m=1, sizes=['16M'] * 3).mount(f'notify={program}')
    write_synced(pool.mnt / 'most', bytes(pool.status()['size'] * 92 // 100))
    heard(program, 1)
    write_synced(pool.mnt / 'more', bytes(MIB // 2))
    pool.run('scrub')
    pool.umount()
    assert [event['event'] for event in heard(program)] == ['nearly-full', 'job']


def test_a_program_that_hangs_holds_nothing_up(pool):
    program = listener(pool, 'echo $$ >>"$0.heard"; exec sleep 600')
    filled(pool).mount(f'notify={program}')
    try:
        pool.run('scrub')
        pool.run('scrub')
        heard(program, 2)
        pool.umount()
        assert 'left running' in pool.log.read_text()
    finally:
        for process in heard(program):
            os.kill(process, signal.SIGKILL)


@pytest.mark.parametrize('script, complaint', [
    ('echo no route >&2; exit 7', 'failed with status 7: no route'), (None, 'cannot be run')])
def test_a_program_that_fails_is_logged(pool, script, complaint):
    program = listener(pool, script) if script else pool.root / 'absent'
    pool.create(3, 2, 1).mount(f'notify={program}').run('scrub')
    logged(pool, complaint)


def test_a_mount_warns_of_a_program_that_cannot_be_run(pool):
    said = pool.create(3, 2, 1).run('mount', pool.mnt, '-o', f'notify={pool.root}/absent').stderr
    assert 'absent cannot be run' in said


def test_the_example_writes_a_mail(pool):
    sendmail = listener(pool, 'cat >"$0.new"; mv "$0.new" "$0.mail"')
    program, mail = pool.root / 'notify-mail', pool.root / f'{sendmail.name}.mail'
    program.write_text((SOURCE / 'system/notify-mail').read_text()
                       .replace('/usr/sbin/sendmail', str(sendmail))
                       .replace('/usr/bin/python3', sys.executable))
    program.chmod(0o755)
    unplug(pool.create(3, 2, 1), 1)
    pool.mount(f'notify={program}')
    wait_until(mail.exists, 'the mail is sent')
    message = email.message_from_bytes(mail.read_bytes(), policy=email.policy.default)
    assert message['Subject'].endswith('is degraded')
    assert 'lacuna replace' in message.get_content()


@pytest.mark.parametrize('option', ['notify=', 'repair_after=', 'repair_after=5',
                                    'repair_after=-1s', 'repair_after=1hh',
                                    'repair_after=99999999999999999999d'])
def test_a_bad_value_is_refused(pool, option):
    result = lacuna('mount', pool.path, pool.mnt, '-o', option, status=2)
    assert option.split('=')[0] in result.stderr


def test_spares_are_listed_recovered_and_removed(pool):
    first, second = filled(pool, spares=2).spares
    pool.recover(status=0)
    second.rename(f'{second} away')
    status = pool.status()
    assert [(spare['path'], spare['state']) for spare in status['spares']] == [
        (str(first), 'online'), (str(second), 'missing')]
    assert (status['state'], len(status['members'])) == ('healthy', 6)
    assert str(first) in pool.run('status').stdout
    assert f'spare="{first}"' in pool.run('status', '--prometheus').stdout
    assert not list(first.glob('*/*'))

    pool.run('add', pool.members[0], '--spare', status=2)
    pool.run('add', first, '--spare')
    pool.run('remove', second)
    assert len(pool.status()['spares']) == 1
    pool.run('remove', first)
    assert pool.status()['spares'] == [] and not os.listdir(first)


def test_missing_members_are_rebuilt_on_spares_by_one_job(pool):
    unplug(filled(pool, spares=2), 0, 1)
    program = listener(pool)
    pool.mount(f'repair_after=1s,notify={program}')
    wait_until(lambda: (status := pool.status())['state'] == 'healthy' and not status['job'],
               'both are rebuilt')
    assert (pool.status()['tolerance'], pool.status()['spares']) == (2, [])
    plug_in(pool, 0, 1)
    assert survives(pool, *pool.members[2:4])
    assert [event['event'] for event in heard(program)].count('job') == 1


def test_a_spare_that_dies_part_way_does_not_end_the_rebuilding(pool):
    first, second = filled(pool, spares=2, members=3, k=2, m=1).spares
    for number in range(3):
        write_synced(pool.mount().mnt / f'more {number}', DATA)
        pool.umount()
    unplug(pool, 0)
    with subprocess.Popen([*pool.mount('repair_after=never').program(), 'replace', pool.path,
                           pool.members[0], first, '--rate', '1M']) as job:
        wait_until(lambda: any(member['path'] == str(first) and member['used']
                               for member in pool.status()['members']), 'it has a fragment')
        job.send_signal(signal.SIGINT)
    pool.umount()
    first.rename(f'{first} away')
    assert pool.mount('repair_after=1s').status()['tolerance'] == 0
    wait_until(lambda: (status := pool.status())['tolerance'] == 1 and not status['job'],
               'the other spare has it all')
    assert survives(pool, pool.members[1])


def test_a_scrub_makes_way_for_a_rebuild(pool):
    filled(pool, spares=1).mount('repair_after=0s')
    with subprocess.Popen([*pool.program(), 'scrub', pool.path, '--rate', '1K'], text=True,
                          stderr=subprocess.PIPE) as scrub:
        try:
            wait_until(lambda: pool.status()['job'], 'the scrub runs')
            unplug(pool, 0)
            logged(pool, 'has been rebuilt')
            assert 'made way for a more urgent job' in scrub.stderr.read()
        finally:
            scrub.kill()


def test_a_spare_that_is_not_mounted_is_not_written(pool):
    spare, = filled(pool, spares=1).spares
    spare.rename(f'{spare} away')
    spare.mkdir()
    unplug(pool, 0)
    logged(pool.mount('repair_after=0s'), 'the other members are too few')
    assert not os.listdir(spare)


def test_without_a_spare_the_others_take_over_until_the_disk_returns(pool):
    unplug(filled(pool, members=5, k=2, m=2), 0)
    logged(pool.mount('repair_after=0s'), 'has been rebuilt')
    assert (pool.status()['state'], pool.status()['tolerance']) == ('degraded', 2)
    plug_in(pool, 0)
    wait_until(lambda: pool.status()['state'] == 'healthy', 'it is taken back')
    assert pool.status()['tolerance'] == 2 and survives(pool, *pool.members[1:3])


@pytest.mark.parametrize('sizes, chosen', [(['8M', '64M', '32M'], 2), (['8M', '16M'], 1)])
def test_the_spare_that_suits_best_is_chosen(pool, sizes, chosen):
    filled(pool, sizes=['32M'] * 6).lose(0)
    spares = [pool.directory(f'spare of {size}', size) for size in sizes]
    pool.run('add', *spares, '--spare', status=1)
    logged(pool.mount('repair_after=0s'), 'has been rebuilt')
    assert str(spares[chosen]) in [member['path'] for member in pool.status()['members']]


def test_the_others_are_not_filled_up(pool):
    pool.create(k=2, m=1, sizes=['16M'] * 4).mount()
    write_synced(pool.mnt / 'file', bytes(pool.status()['size'] * 72 // 100))
    pool.umount()
    pool.lose(0)
    logged(pool.mount('repair_after=0s'), 'without room')


def test_nothing_starts_when_more_than_m_are_gone(pool):
    unplug(filled(pool, spares=1, members=7, k=2, m=1), 0, 1)
    write_synced(pool.mount('repair_after=never').mnt / 'more', DATA)
    pool.umount()
    plug_in(pool, 0, 1)
    unplug(pool, 2, 3)
    logged(pool.mount('repair_after=0s'), 'a cable or a controller')
    assert len(pool.status()['spares']) == 1


@pytest.mark.parametrize('returns', [False, True])
def test_a_rebuild_that_was_cut_short_ends_with_full_protection(pool, returns):
    spare, = filled(pool, spares=1).spares
    unplug(pool, 0)
    run('timeout', '-s', 'TERM', 2, *pool.program(), 'replace', pool.path, pool.members[0], spare,
        '--rate', '1K', status=None)
    if returns:
        plug_in(pool, 0)
    pool.mount('repair_after=0s')
    if not returns:
        logged(pool, 'has been rebuilt')
    assert pool.status()['tolerance'] == 2 and survives(pool, *pool.members[1:3])
