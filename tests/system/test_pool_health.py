"""Health comes from the device: real filesystems, on disks that fail below the page cache."""
import os

import pytest

from harness import lacuna, run
from pools import KIB, MIB, noise, wait_until, write_synced
from rig.disk import FILESYSTEMS

DATA = noise(3 * MIB)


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


def test_a_dead_disk_is_missing_and_can_be_unmounted_and_returns_by_itself(mirror):
    mirror.disks[0].die()
    status = mirror.status()
    assert (status['tolerance'], status['members'][0]['state']) == (0, 'missing')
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
    lacuna('create', pool.path, disk.path, pool.disk(), '-k', 1, '-m', 1)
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
