"""Each member's traffic: in `lacuna iostat`, the JSON and the metrics."""
import re
import signal
import subprocess

import pytest

from pools import MIB, noise, wait_until, write_synced

KINDS = 'reads', 'prefetches', 'writes', 'syncs'
SIZE, NUMBER = r' *([\d.]+ \w+) ', r' *([\d.]+|-) '
ROW = re.compile(f'{SIZE}{NUMBER}{NUMBER}' * 3 + f'{NUMBER}{NUMBER} (/.*)')


def rows_of(report):
    """By member: each kind's bytes, requests and milliseconds, as text. Syncs have no bytes."""
    heading, *lines = report.splitlines()
    assert heading.endswith('MEMBER')
    return {cells[-1]: dict(zip(KINDS, [cells[:3], cells[3:6], cells[6:9], (None, *cells[9:11])]))
            for cells in (ROW.fullmatch(line).groups() for line in lines)}


def total(status, kind, field):
    return sum(member[kind][field] for member in status['members'])


def test_every_byte_that_is_written_or_read_is_counted(pool):
    data = noise(8 * MIB)
    write_synced(pool.create().mount().mnt / 'file', data)
    status = pool.status()
    assert 12 * MIB <= total(status, 'writes', 'bytes') < 14 * MIB
    for member in status['members']:
        assert member['writes']['bytes'] >= 2 * MIB
        assert member['writes']['microseconds'] > 0 and member['syncs']['requests'] > 0

    before = pool.remount().status()
    assert (pool.mnt / 'file').read_bytes() == data
    after = pool.status()
    assert total(after, 'reads', 'bytes') - total(before, 'reads', 'bytes') >= len(data)
    assert total(after, 'writes', 'bytes') < MIB


def test_the_table_and_the_metrics_say_what_the_json_does(pool):
    write_synced(pool.create().mount().mnt / 'file', noise(MIB))

    def steady_reports():
        first, table = pool.status(), pool.run('iostat').stdout
        metrics = pool.run('status', '--prometheus').stdout
        same = all(total(first, kind, 'requests') == total(pool.status(), kind, 'requests')
                   for kind in ('writes', 'syncs'))
        return same and (first['members'], rows_of(table), metrics)

    members, rows, metrics = wait_until(steady_reports, 'the members are idle')
    assert list(rows) == list(map(str, pool.members))
    for member in members:
        for kind, name in ('writes', 'write'), ('syncs', 'sync'):
            _, requests, milliseconds = rows[member['path']][kind]
            seconds = member[kind]['microseconds'] / 1e6
            assert int(requests) == member[kind]['requests']
            assert float(milliseconds) == pytest.approx(1000 * seconds / int(requests), abs=0.006)
            assert re.search(f'^lacuna_member_{name}_seconds_total{{.*{member["id"]}"}} '
                             f'{seconds:.6f}$', metrics, re.M)


def test_an_interval_shows_only_its_own_traffic(pool):
    write_synced(pool.create().mount().mnt / 'file', noise(MIB))
    reports = pool.remount('ro').run('iostat', '0.1', '--count', 2).stdout.split('\n\n')
    assert total(pool.status(), 'reads', 'bytes') > 0
    assert len(reports) == 2 and 'READ/s' in reports[1]
    assert {row['reads'] for row in rows_of(reports[1]).values()} == {('0 B', '0', '-')}


def test_reports_go_on_until_an_interruption(pool):
    command = [*pool.create().mount().program(), 'iostat', pool.mnt, '0.2s']
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as iostat:
        assert 'MEMBER' in iostat.stdout.readline()
        iostat.send_signal(signal.SIGINT)
        iostat.stdout.read()
    assert iostat.returncode == 0


def test_what_cannot_be_shown_is_refused_with_its_cause(pool):
    assert 'not a mounted pool' in pool.create().run('iostat', status=2).stderr
    for interval in '0', 'nan', 'soon', '1e9', '':
        assert 'SECONDS is a number' in pool.run('iostat', interval, status=2).stderr
    assert 'needs SECONDS' in pool.run('iostat', '--count', 1, status=2).stderr
