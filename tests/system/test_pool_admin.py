"""Looking after a pool while it is in use: policies, reshaping, status and long work."""
import os
import pty
import re
import signal
import subprocess

import pytest

from harness import LACUNA, lacuna, run
from pools import HEADERS, KIB, MIB, noise, tree_of, wait_until, write_synced


def policies(pool):
    return {'{code} {k}+{m}'.format(**data['policy']): data['live']
            for data in pool.status()['data']}


def start(pool, *arguments, **options):
    job = subprocess.Popen([LACUNA, arguments[0], pool.path, *arguments[1:]], **options)
    wait_until(lambda: (pool.path / 'control').exists() and pool.status()['job'], 'the job runs')
    return job


@pytest.mark.parametrize('command', ['rebalance', 'repair'])
def test_compaction_moves_no_weak_data_out_of_a_jobs_sight(pool, command):
    pool.create(k=3, m=1, sizes=['16M'] * 5).mount()
    files = [pool.mnt / f'file {number}' for number in range(256)]
    for path in files:
        path.write_bytes(noise(64 * KIB))
    lacuna('policy', pool.mnt, '-k', 3, '-m', 2)
    job = start(pool, command, '--rate', '12M')
    wait_until(lambda: policies(pool).get('rs 3+2', 0) > 3 * MIB, 'recoding has begun')
    for path in set(files) - set(files[::3]):
        path.unlink()
    write_synced(pool.mnt / 'commit', b'')
    assert job.wait() == 0 and list(policies(pool)) == ['rs 3+2']


def test_a_pools_life_under_fio(pool):
    pool.create(4, 3, 1).mount()
    run('cp', '-a', HEADERS / 'linux', pool.mnt)
    write_synced(pool.mnt / 'large', noise(60 * MIB))
    fio = subprocess.Popen(
        ['fio', '--name=life', '--filename=busy', '--size=12M', '--rw=randwrite', '--bs=32k',
         '--direct=1', '--fsync=64', '--verify=crc32c', '--verify_backlog=128', '--verify_fatal=1',
         '--verify_state_save=0', '--rate=8M', '--loops=1000000', '--output-format=terse'],
        cwd=pool.mnt, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        wait_until(lambda: sum(policies(pool).values()) > 70 * MIB, 'fio is under way')
        pool.run('add', *[pool.disk() for _ in range(5)])
        lacuna('policy', pool.mnt, '--code', 'ldpc-triangle', '-k', 5, '-m', 3)
        pool.run('rebalance')
        assert list(policies(pool)) == ['ldpc-triangle 5+3'] and pool.status()['tolerance'] == 3

        removed = pool.members.pop(0)
        pool.run('remove', removed)
        assert not any(removed.iterdir())
        pool.lose(0)
        assert pool.status()['tolerance'] == 2
        pool.run('replace', pool.members[0], pool.members[0])
        assert ': 0 damaged fragments' in pool.run('scrub').stdout
        assert fio.poll() is None
    finally:
        fio.send_signal(signal.SIGINT)
        report = fio.communicate()[0]
    fields = next(line for line in report.splitlines() if ';life;' in line).split(';')
    assert fields[4] == '0' and int(fields[5]) > 0 and int(fields[46]) > 0, report

    expected = tree_of(pool.mnt)
    pool.umount()
    pool.lose(1, 4, 7)
    pool.recover()
    assert tree_of(pool.mount().mnt) == expected
    assert 'ldpc-triangle 5+3' in lacuna('policy', pool.mnt / 'large').stdout


@pytest.mark.sanitize
def test_policies_are_inherited_followed_at_once_and_recoded_by_rebalance(pool):
    mnt = pool.create().mount().mnt
    (mnt / 'safe/deep').mkdir(parents=True)
    write_synced(mnt / 'safe/deep/old', noise(1000))
    write_synced(mnt / 'moved', noise(20000))
    lacuna('policy', mnt / 'safe', '--code', 'RLNC', '-k', 3, '-m', 3)
    assert lacuna('policy', mnt / 'safe/deep/old').stdout == 'rlnc 3+3, set on /safe\n'
    write_synced(mnt / 'safe/deep/new', noise(300))
    assert policies(pool) == {'rs 4+2': 21000, 'rlnc 3+3': 300}

    (mnt / 'moved').rename(mnt / 'safe/moved')
    lacuna('policy', mnt / 'safe/deep/old', '-k', 2)
    pool.umount()
    pool.run('rebalance')
    assert policies(pool) == {'rlnc 2+3': 1000, 'rlnc 3+3': 20300}
    pool.lose(0, 2, 4)
    pool.recover()
    assert (pool.mount().mnt / 'safe/moved').read_bytes() == noise(20000)
    assert lacuna('policy', mnt / 'safe/deep/old').stdout == 'rlnc 2+3, set on /safe/deep/old\n'


@pytest.mark.sanitize
def test_policy_refuses_what_cannot_be(pool):
    mnt = pool.create().mount().mnt
    (mnt / 'directory').mkdir()
    assert 'need 8 members, and there are 6' in lacuna('policy', mnt, '-m', 4, status=2).stderr
    assert 'nothing to inherit' in lacuna('policy', mnt, '--inherit', status=2).stderr
    assert 'not in a mounted pool' in lacuna('policy', pool.path, status=2).stderr
    lacuna('policy', mnt / 'directory', '-k', 2)
    assert 'rs 4+2, set on /\n' in lacuna('policy', mnt / 'directory', '--inherit').stdout


@pytest.mark.sanitize
def test_an_unmounted_pool_grows_shrinks_and_replaces_a_live_member(pool):
    write_synced(pool.create(3, 2, 1).mount().mnt / 'file', noise(5 * MIB))
    pool.umount()
    assert 'would be 2 members' in pool.run('remove', pool.members[0], status=2).stderr
    assert 'shares a device' in pool.run('add', pool.disk()).stdout
    pool.run('remove', pool.status()['members'][0]['id'])
    pool.run('replace', pool.members[1], pool.disk())
    assert 'not a member' in pool.run('remove', pool.members[0], status=2).stderr
    live = pool.members[2]
    assert 'already a member' in pool.run('replace', live, live, status=2).stderr
    assert not any(pool.members[0].iterdir()) and not any(pool.members[1].iterdir())
    pool.lose(2)
    pool.recover()
    assert (pool.mount().mnt / 'file').read_bytes() == noise(5 * MIB)


@pytest.mark.threads
@pytest.mark.parametrize('mounted', [True, False])
@pytest.mark.parametrize('number', [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_job_is_finished_by_running_it_again(pool, mounted, number):
    write_synced(pool.create().mount().mnt / 'file', noise(8 * MIB))
    if not mounted:
        pool.umount()
    pool.lose(0)
    command = 'replace', pool.members[0], pool.disk()
    job = start(pool, *command, '--rate', '1K', stderr=subprocess.PIPE, text=True)
    try:
        assert 'cannot start rebalance while replace' in pool.run('rebalance', status=2).stderr
        wait_until(lambda: pool.status()['job']['done'], 'some of it is done')
        assert re.search(r'Running +replace, .* of 2\.0 MiB', pool.run('status', status=1).stdout)
    finally:
        job.send_signal(number)
        assert ('run it again' in job.communicate()[1]) == (number == signal.SIGINT)

    if mounted and number == signal.SIGKILL:
        assert pool.status()['job']['name'] == 'replace'
    else:
        assert pool.status()['advice'][0]['reason'] == 'finish the replacement'
    pool.run(*command)
    pool.lose(1, 2)
    pool.remount() if mounted else pool.mount()
    assert (pool.mnt / 'file').read_bytes() == noise(8 * MIB)


@pytest.mark.parametrize('terminal', [True, False])
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(pool, terminal):
    write_synced(pool.create().mount().mnt / 'file', noise(64 * MIB))
    ours, theirs = pty.openpty() if terminal else os.pipe()
    job, shown = start(pool, 'scrub', '--rate', '2M', stderr=theirs), b''
    try:
        while b'left' not in shown:
            assert job.poll() is None
            shown += os.read(ours, 4096)
    finally:
        job.terminate()
        job.wait()
        os.close(ours)
        os.close(theirs)
    figures = rb' +\d+% of 97\.\d MiB, [\d.]+ \w+/s, \d:\d\d:\d\d left'
    assert re.search((rb'\rscrub \[#*-+\]' if terminal else rb'^scrub:') + figures, shown)
    assert terminal or b'\x1b' not in shown


@pytest.mark.sanitize
def test_json_and_prometheus_give_the_same_facts(pool):
    write_synced(pool.create().mount().mnt / 'file', noise(MIB))
    pool.lose(3)
    pool.run('scrub', status=1)
    status, metrics = pool.status(), pool.run('status', '--prometheus', status=1).stdout
    run('promtool', 'check', 'metrics', input=metrics)

    labels = f'pool="{pool.path}"'
    member = f'{labels},member="{pool.members[3]}",id="{status["members"][3]["id"]}"'
    assert {f'lacuna_pool_state{{{labels},state="degraded"}} 1',
            f'lacuna_pool_tolerance_members{{{labels}}} 1',
            f'lacuna_pool_mounted{{{labels}}} 1',
            f'lacuna_member_state{{{member},state="missing"}} 1',
            f'lacuna_member_used_bytes{{{member}}} {status["members"][3]["used"]}',
            f'lacuna_data_live_bytes{{{labels},policy="rs 4+2"}} {MIB}',
            f'lacuna_last_scrub_timestamp_seconds{{{labels}}} {status["last_scrub"]["finished"]}',
            } <= set(metrics.splitlines())

    # Dashboards and alerts name these, so they stay.
    assert set(re.findall(r'^# TYPE lacuna_(\w+)', metrics, re.M)) == set('''
        pool_state pool_tolerance_members pool_mounted pool_read_only pool_commit_failing
        pool_policy_code pool_policy_data_fragments pool_policy_parity_fragments pool_files
        pool_size_bytes pool_free_bytes pool_damaged_fragments pool_lost_segments
        pool_below_policy pool_directory_full member_unchecked
        pool_snapshots pool_snapshots_held_bytes pool_filled_by_snapshots
        pool_unusable_bytes pool_spares spare_state spare_free_bytes
        job_running job_done_bytes job_size_bytes
        job_bytes_per_second job_remaining_seconds job_unfinished
        last_scrub_timestamp_seconds last_scrub_damaged_fragments
        member_state member_leaving member_shares_device member_used_bytes member_free_bytes
        member_size_bytes member_damaged_fragments member_read_errors_total
        member_write_errors_total member_checksum_errors_total
        member_reads_total member_read_bytes_total member_read_seconds_total
        member_prefetches_total member_prefetch_bytes_total member_prefetch_seconds_total
        member_writes_total member_write_bytes_total member_write_seconds_total
        member_syncs_total member_sync_seconds_total
        data_live_bytes data_stored_bytes data_segments'''.split())


def field_names(value, prefix=''):
    if isinstance(value, list):
        return set().union(*(field_names(item, prefix) for item in value))
    if isinstance(value, dict):
        return set().union(*(field_names(item, f'{prefix}.{key}') for key, item in value.items()))
    return {prefix[1:]}


def test_the_fields_of_status_json_stay(pool):
    write_synced(pool.create().mount().mnt / 'file', noise(MIB))
    pool.run('add', pool.directory('spare'), '--spare')
    pool.lose(3)
    pool.run('scrub', status=1)
    job = start(pool, 'scrub', '--rate', '1K')
    running = pool.status()
    job.terminate()
    job.wait()
    assert field_names([running, pool.status()]) == set('''
        pool id mountpoint state tolerance one_device read_only commit_error files size free
        damaged_fragments lost_segments policy.code policy.k policy.m
        doubt unavailable below_policy directory_full members.unchecked
        snapshots.count snapshots.held snapshots.fill_pool
        unusable spares.path spares.id spares.state spares.cause spares.free spares.size
        members.path members.id members.state members.cause members.leaving members.successor
        members.shares_device_with members.open_to_others members.used members.free members.size
        members.damaged_fragments members.errors.read members.errors.write members.errors.checksum
        members.reads.requests members.reads.bytes members.reads.microseconds
        members.prefetches.requests members.prefetches.bytes members.prefetches.microseconds
        members.writes.requests members.writes.bytes members.writes.microseconds
        members.syncs.requests members.syncs.bytes members.syncs.microseconds
        data.policy.code data.policy.k data.policy.m data.live data.stored data.segments
        job job.name job.done job.total job.rate job.seconds_left unfinished_job
        scrub_owed last_scrub.finished last_scrub.damaged_fragments
        advice.reason advice.command'''.split())
