"""Health comes from the device: real filesystems, on disks that fail below the page cache."""
import os
import re
import shlex
import signal
import subprocess

import pytest

from harness import LACUNA, lacuna, run
from pools import KIB, MIB, NOBODY, noise, wait_until, write_synced
from rig.disk import FILESYSTEMS

DATA = noise(3 * MIB)

ASK_FOR_STATUS = r"""
import socket, sys
client = socket.socket(socket.AF_UNIX)
client.connect('\0' + sys.argv[1].ljust(107, '\0'))
try:
    client.sendall(b'{"command": "status"}\n')
    print(client.makefile().readline() or 'dropped')
except ConnectionError:
    print('dropped')
"""


@pytest.fixture(params=FILESYSTEMS)
def mirror(rig, request):
    """A mounted 2+1 pool with a file, all of which is in the members' caches."""
    pool = rig.pool(members=3, k=2, m=1, filesystem=request.param).mount()
    write_synced(pool.mnt / 'file', DATA)
    pool.remount()
    for index in range(3):
        for fragment in pool.fragments(index):
            fragment.read_bytes()
    return pool


def read_uncached(path):
    with open(path, 'rb') as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def states(pool):
    return [member['state'] for member in pool.status()['members']]


def follow_advice(pool):
    for _ in range(4):
        if advice := pool.status()['advice']:
            lacuna(*shlex.split(advice[0]['command'])[1:], status=None)
    assert pool.status()['state'] == 'healthy'


def take_inodes(tmpfs):
    """Of a tmpfs that has at most 100."""
    run('touch', *(tmpfs / f'filler{number}' for number in range(100)), status=1)


def test_a_dead_disk_is_missing_and_can_be_unmounted_and_returns_by_itself(mirror):
    mirror.disks[0].die()
    status = mirror.status()
    assert (status['tolerance'], status['members'][0]['state']) == (0, 'missing')
    assert 'cannot be read' in status['members'][0]['cause']
    wait_until(lambda: run('umount', mirror.members[0], status=None).returncode == 0,
               'the dead disk is let go')
    write_synced(mirror.mnt / 'other', DATA)

    mirror.disks[0].revive()
    mirror.disks[0].remount()
    wait_until(lambda: 'missing' not in states(mirror), 'the disk is taken back')
    mirror.run('repair')
    assert read_uncached(mirror.mnt / 'file') == DATA


def test_scrub_finds_rot_and_bad_sectors_behind_the_cache(mirror):
    disk, fragment = mirror.disks[1], max(mirror.fragments(1), key=os.path.getsize)
    for harm in disk.rot, disk.spoil:
        fragment.read_bytes()
        harm(disk.locate(fragment, 20 * KIB))
        assert fragment.name in mirror.run('scrub', status=1).stdout
        mirror.run('repair')
    mirror.run('scrub')


@pytest.mark.parametrize('filesystem, options',
                         [('ext4', 'data=journal'), ('btrfs', 'compress-force=zstd')])
def test_a_dead_disk_is_found_where_direct_reads_come_from_memory(rig, filesystem, options):
    pool = rig.pool(members=2, k=1, m=1, filesystem=filesystem, options=options).mount()
    write_synced(pool.mnt / 'file', DATA)
    pool.remount()
    run('sync', '--file-system', pool.members[0])
    before = pool.disks[0].counts()
    pool.run('scrub')
    assert (pool.disks[0].counts() - before).bytes_read >= len(DATA)
    pool.disks[0].die()
    assert states(pool) == ['missing', 'online']


def test_reads_go_around_a_hung_disk(mirror):
    """The disk never answers meanwhile, so getting the bytes shows that nothing waited for it."""
    for disk in mirror.disks:
        disk.drop_cache()
    mirror.disks[0].hang(3600)
    assert read_uncached(mirror.mnt / 'file') == DATA
    status = mirror.status()
    assert status['members'][0]['unchecked'] and status['damaged_fragments'] == 0
    mirror.disks[0].resume()
    wait_until(lambda: mirror.status()['state'] == 'healthy', 'it is healthy again')


def test_monitoring_lets_disks_sleep(rig):
    pool = rig.pool(members=2, k=1, m=1).mount()

    def wakings(*options):
        before = rig.counts()
        for disk in pool.disks:
            disk.sleep()
        pool.run('status', *options)
        return (rig.counts() - before).wakings

    wait_until(lambda: wakings('--no-wake') + wakings('--prometheus') == 0, 'the disks sleep on')
    assert wakings() == 2


def test_an_unreadable_inode_hides_nothing_else_on_its_member(rig):
    pool = rig.pool(members=2, k=1, m=1, options='errors=continue').mount()
    for name in 'abc':
        write_synced(pool.mnt / name, DATA)
        pool.remount()
    pool.umount()
    unreadable, gone, *_ = pool.fragments(0)
    gone.unlink()
    pool.disks[0].umount()
    run('debugfs', '-w', '-R', f'clri /lacuna.data/{unreadable.name}', pool.disks[0].device)
    pool.disks[0].mount()

    member = pool.status()['members'][0]
    assert (member['state'], member['damaged_fragments']) == ('online', 2)
    pool.run('repair')


def test_subvolumes_are_one_device_and_share_its_space(rig, pool):
    disk = rig.disk('btrfs')
    subvolumes = [disk.path / name for name in 'abc']
    for subvolume in subvolumes:
        run('btrfs', 'subvolume', 'create', subvolume)
    lacuna('create', pool.path, *subvolumes, '-k', 2, '-m', 1)
    status = pool.status()
    assert all(member['shares_device_with'] for member in status['members'])
    assert status['free'] < disk.size * 2 / 3


def test_a_filesystem_without_fallocate_is_a_member_like_any_other(rig, pool):
    disk = rig.disk(None, 64 * MIB)
    run('mkfs.ext3', '-q', disk.device)
    run('mount', disk.device, disk.path)
    lacuna('create', pool.path, disk.path, pool.disk('64M'), '-k', 1, '-m', 1)
    write_synced(pool.mount().mnt / 'file', DATA)
    pool.umount()
    assert pool.status()['state'] == 'healthy'
    assert (disk.path / 'lacuna.reserve').stat().st_blocks > 0


def test_chown_chmod_and_touch_disturb_nothing(pool):
    (pool.create().mount().mnt / 'file').write_bytes(DATA)
    run('find', *pool.members, '-ignore_readdir_race', '-exec', 'touch', '-c', '{}', '+')
    for command in ('chown', '-fR', os.getuid()), ('chmod', '-fR', 'u+rw'):
        run(*command, *pool.members, status=None)
    write_synced(pool.mnt / 'other', DATA)
    assert pool.status()['state'] == 'healthy' and 'missing' not in pool.log.read_text()


def test_a_full_pool_directory_is_reported_and_stops_no_mount(pool):
    system = pool.directory('system', '4m')
    pool.path = system / 'pool'
    write_synced(pool.create().mount().mnt / 'file', DATA)
    run('dd', 'if=/dev/zero', f'of={system}/filler', 'bs=4k', 'count=1024', status=1)
    (pool.mnt / 'file').rename(pool.mnt / 'renamed')
    status = pool.remount().status()
    assert (status['state'], status['directory_full']) == ('degraded', True)
    assert (pool.mnt / 'renamed').read_bytes() == DATA

    (system / 'filler').unlink()
    wait_until(lambda: pool.status()['state'] == 'healthy', 'it sees the room')
    write_synced(pool.mnt / 'other', DATA)


def test_a_pool_directory_without_room_for_a_socket_stops_no_mount(pool):
    system = pool.directory('system', '4m,nr_inodes=100')
    pool.path = system / 'pool'
    write_synced(pool.create().mount().mnt / 'file', DATA)
    pool.umount()
    take_inodes(system)
    assert pool.status()['directory_full']
    assert (pool.mount().mnt / 'file').read_bytes() == DATA
    assert not (pool.path / 'control').exists()
    assert pool.status()['mountpoint'] == str(pool.mnt)

    name = f'lacuna/{pool.path.stat().st_dev:x}/{pool.path.stat().st_ino:x}'
    ask = ['/usr/bin/python3', '-c', ASK_FOR_STATUS, name]
    assert 'tolerance' in run(*ask).stdout
    assert run(*ask, user=NOBODY, cwd='/').stdout == 'dropped\n'


def test_a_replacement_that_a_full_pool_directory_stopped_can_be_run_again(pool):
    system = pool.directory('system', '4m')
    pool.path = system / 'pool'
    write_synced(pool.create().mount().mnt / 'file', DATA)
    run('dd', 'if=/dev/zero', f'of={system}/filler', 'bs=4k', 'count=1024', status=1)
    old, new = pool.members[0], pool.disk()
    assert 'No space' in pool.run('replace', old, new, status=2).stderr
    (system / 'filler').unlink()
    wait_until(lambda: not pool.status()['directory_full'], 'it sees the room')
    pool.run('replace', old, new)


def test_a_member_without_inodes_is_named_before_a_write_fails(pool):
    pool.create(3, 2, 1, sizes=['16m,nr_inodes=100'] * 3)
    take_inodes(pool.members[1])
    assert states(pool) == ['online', 'read-only', 'online']
    (pool.members[1] / 'filler0').unlink()
    assert pool.status()['state'] == 'healthy'


def test_advice_leads_on_when_the_new_disk_in_a_dead_one_s_place_dies_too(pool):
    write_synced(pool.create(3, 2, 1).mount().mnt / 'file', DATA)
    pool.lose(0)
    with subprocess.Popen([LACUNA, 'replace', pool.path, pool.members[0], pool.members[0],
                           '--rate', '1K']) as job:
        wait_until(lambda: (pool.status()['job'] or {}).get('done'), 'data moves')
        job.send_signal(signal.SIGINT)
    pool.lose(0)
    follow_advice(pool)
    assert states(pool) == ['online'] * 3


def test_a_member_that_has_lost_its_label_need_not_be_wiped(pool):
    write_synced(pool.create(3, 2, 1).mount().mnt / 'file', DATA)
    member = pool.members[0]
    (member / 'lacuna.label').unlink()
    advice = pool.run('replace', member, member, status=2).stderr
    copy = re.search(r'copy its (\S+) to lacuna.label', advice)
    assert copy, advice
    run('cp', member / copy[1], member / 'lacuna.label')
    follow_advice(pool)


def test_a_label_that_cannot_be_replaced_leaves_its_member_at_work(rig):
    pool = rig.pool(members=2, k=1, m=1, options='errors=continue')
    pool.disks[0].umount()
    run('debugfs', '-w', '-R', 'clri /lacuna.label', pool.disks[0].device)
    pool.disks[0].mount()
    pool.mount().run('repair', status=1)
    write_synced(pool.mnt / 'file', DATA)
    assert states(pool) == ['online'] * 2
    assert "the disk's filesystem" in pool.status()['advice'][-1]['reason']


def test_disks_that_change_places_under_a_mount_are_found_by_the_next(pool):
    write_synced(pool.create(3, 2, 1).mount().mnt / 'file', DATA)
    first, second, _ = pool.members
    aside = first.rename(pool.root / 'aside')
    second.rename(first)
    aside.rename(second)
    assert [shlex.split(advice['command'])[1] for advice in pool.status()['advice']] == [
        'umount', 'mount']
    assert pool.remount().status()['state'] == 'healthy'


def test_cancelling_stops_a_removal_that_is_running(pool):
    write_synced(pool.create(4, 1, 2).mount().mnt / 'file', DATA)
    member = next(path for index, path in enumerate(pool.members) if pool.fragments(index))
    with subprocess.Popen([LACUNA, 'remove', pool.path, member, '--rate', '1K']) as job:
        try:
            wait_until(lambda: (pool.status()['job'] or {}).get('done'), 'data moves')
            pool.run('remove', member, '--cancel')
            assert job.wait() == 2
        finally:
            job.kill()
    assert states(pool) == ['online'] * 4
