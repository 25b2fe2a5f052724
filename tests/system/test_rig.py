"""The rig itself: each fault is seen through each filesystem, and nothing is left behind."""
import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import SOURCE
from pools import KIB, MIB, noise, wait_until, write_synced
from rig.disk import FILESYSTEMS, Counts
from rig.scratch import mounts_below
from rig.shelf import Rig, need_rig

DATA = noise(MIB)
MIDDLE = 300 * KIB + 7


@pytest.fixture(params=FILESYSTEMS)
def disk(rig, request):
    return rig.disk(request.param)


@pytest.fixture
def file(disk):
    """On the disk, and in the cache."""
    write_synced(disk.path / 'file', DATA)
    return disk.path / 'file'


def fails_with_eio(work, *arguments):
    with pytest.raises(OSError) as caught:
        work(*arguments)
    return caught.value.errno == errno.EIO


def test_a_dead_disk_hides_behind_the_cache_and_returns_with_its_data(disk, file):
    disk.drop_cache()
    assert file.read_bytes() == DATA
    disk.die()
    assert file.read_bytes() == DATA
    disk.drop_cache()
    assert fails_with_eio(file.read_bytes)
    with pytest.raises(OSError):
        write_synced(disk.path / 'other', DATA)
    assert disk.counts().errors > 0

    disk.revive()
    disk.remount()
    assert file.read_bytes() == DATA
    write_synced(disk.path / 'other', DATA)


def test_a_hung_disk_holds_a_read_until_it_resumes_or_dies(disk, file):
    with ThreadPoolExecutor() as executor:
        def held_read():
            disk.drop_cache()
            disk.hang()
            read = executor.submit(file.read_bytes)
            wait_until(disk.waiting, 'the read reaches the disk')
            assert not read.done()
            return read

        read = held_read()
        disk.resume()
        assert read.result() == DATA
        read = held_read()
        disk.die()
        assert fails_with_eio(read.result)


def test_a_bad_sector_fails_reads_until_it_is_written(disk, file):
    disk.spoil(disk.locate(file, MIDDLE))
    disk.drop_cache()
    assert fails_with_eio(file.read_bytes)
    assert disk.bad_sectors() == 1

    write_synced(disk.path / 'other', DATA)
    page = MIDDLE // 4096 * 4096
    with open(file, 'r+b', buffering=0) as opened:
        disk.drop_cache()
        os.pwrite(opened.fileno(), DATA[page:page + 4096], page)
    disk.drop_cache()
    assert file.read_bytes() == (disk.path / 'other').read_bytes() == DATA
    # btrfs wrote the page elsewhere.
    assert disk.bad_sectors() == (disk.filesystem == 'btrfs')


@pytest.mark.parametrize('filesystem, options',
                         [('ext4', ''), ('xfs', ''), ('btrfs', 'nodatasum')])
def test_rot_changes_the_very_byte_without_an_error(rig, filesystem, options):
    disk = rig.disk(filesystem, options=options)
    # On btrfs this passes the first chunk, whose addresses are its offsets on the device.
    write_synced(disk.path / 'filler', bytes(9 * MIB))
    file = disk.path / 'file'
    file.write_bytes(DATA)
    disk.rot(disk.locate(file, MIDDLE))
    disk.drop_cache()
    assert file.read_bytes() == DATA[:MIDDLE] + bytes([DATA[MIDDLE] ^ 1]) + DATA[MIDDLE + 1:]
    assert disk.counts().errors == 0


def test_btrfs_notices_rot_by_itself(rig):
    disk = rig.disk('btrfs')
    file = disk.path / 'file'
    file.write_bytes(DATA)
    disk.rot(disk.locate(file, MIDDLE))
    disk.drop_cache()
    assert fails_with_eio(file.read_bytes) and disk.counts().errors == 0


def test_a_hole_has_no_sector(disk, file):
    os.truncate(file, 2 * MIB)
    with pytest.raises(LookupError):
        disk.locate(file, MIB + MIDDLE)


def test_only_a_read_that_misses_the_cache_wakes_a_disk(disk, file):
    disk.remount()
    file.read_bytes()
    disk.sleep()
    before = disk.counts()
    assert file.read_bytes() == DATA and disk.is_asleep()

    disk.drop_cache()
    assert file.read_bytes() == DATA and not disk.is_asleep()
    spent = disk.counts() - before
    assert spent.wakings == 1 and spent.bytes_read >= MIB

    disk.sleep_when_idle(0.05)
    wait_until(disk.is_asleep, 'the idle disk sleeps')
    disk.sleep_when_idle(0)
    write_synced(file, DATA)
    assert (disk.counts() - before).wakings >= 2 and not disk.is_asleep()


def test_a_copy_has_what_reached_the_device_and_goes_its_own_way(rig, disk, file):
    (disk.path / 'cached').write_bytes(DATA)
    disk.hang()
    with rig.copies([disk]) as (copy,):
        assert (copy.path / 'file').read_bytes() == DATA
        assert not (copy.path / 'cached').exists() or (copy.path / 'cached').read_bytes() != DATA
        write_synced(copy.path / 'file', b'changed')
    assert rig.disks == [disk] and not copy.image.exists()
    disk.resume()
    disk.remount()
    assert file.read_bytes() == DATA


def test_requests_are_counted_and_priced(rig):
    disk = rig.disk(None)
    with open(disk.image.with_suffix('.spindle'), 'r+b', buffering=0) as file:
        os.pread(file.fileno(), 4096, 200 * MIB)
        before = disk.counts()
        os.pwrite(file.fileno(), bytes(8192), 100 * MIB)  # a seek
        os.pread(file.fileno(), 4096, 100 * MIB + 12288)  # a gap of 4096 bytes
        os.pread(file.fileno(), 4096, 110 * MIB)  # a seek
        os.fsync(file.fileno())
        os.fsync(file.fileno())  # with nothing to write
    assert disk.counts() - before == Counts(
        reads=2, writes=1, bytes_read=8192, bytes_written=8192, seeks=2, flushes=2,
        busy_ns=3 * 8_000_000 + 5 * 4096 * 10)


def test_a_pool_outlives_a_dead_disk_a_bad_sector_and_rot(rig):
    pool = rig.pool().mount()
    data = noise(8 * MIB)
    write_synced(pool.mnt / 'file', data)
    with rig.survivor(pool.disks[2:]) as survivor:
        survivor.run('recover', *survivor.members, status=1)
        assert (survivor.mount('ro').mnt / 'file').read_bytes() == data
    assert pool.status()['state'] == 'healthy'
    pool.umount()

    def middle_of_the_data(index):
        fragment = max(pool.fragments(index), key=os.path.getsize)
        return pool.disks[index].locate(fragment, fragment.stat().st_size // 2)

    pool.disks[0].spoil(middle_of_the_data(0))
    pool.disks[1].rot(middle_of_the_data(1))
    for disk in pool.disks:
        disk.remount()
    pool.run('scrub', status=1)
    assert pool.disks[0].counts().errors > 0
    pool.run('repair')

    for disk in pool.disks:
        disk.remount()
    pool.disks[2].die()
    pool.disks[3].die()
    assert (pool.mount().mnt / 'file').read_bytes() == data


def medium(device):
    """A number that changes when a loop device lets go of its file."""
    return Path('/sys/block', Path(device).name, 'diskseq').read_text()


def test_a_failure_with_a_writer_on_a_hung_disk_leaves_nothing():
    with pytest.raises(AssertionError, match='mkfs.xfs'), Rig() as rig:
        pool = rig.pool(3, 2, 1).mount()
        media = {disk.device: medium(disk.device) for disk in pool.disks}
        pool.disks[0].hang()
        writer = subprocess.Popen(['dd', 'if=/dev/zero', f'of={pool.members[0]}/file', 'count=1',
                                   'conv=fsync', 'status=none'])
        wait_until(pool.disks[0].waiting, 'the write reaches the disk')
        rig.disk('xfs', size=MIB)
    writer.wait()
    assert pool.daemon is None and not rig.root.exists() and not mounts_below(rig.root)
    wait_until(lambda: all(medium(each) != media[each] for each in media), 'the devices are free')


def test_a_killed_test_leaves_nothing():
    need_rig()
    script = """if True:
        import harness
        from rig.shelf import Rig
        rig = Rig()
        disk = rig.disk()
        (disk.path / 'file').write_text('not yet written back')
        disk.hang()
        print(rig.root, disk.device.name, flush=True)
        input()"""
    with subprocess.Popen([sys.executable, '-Bc', script], cwd=SOURCE / 'tests/system', text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as test:
        root, device = test.stdout.readline().split()
        attached = medium(device)
        test.kill()
    wait_until(lambda: not Path(root).exists(), 'the scratch space is gone')
    wait_until(lambda: medium(device) != attached, 'the device is free')


def test_a_rig_that_outgrows_its_space_says_so(capfd):
    with pytest.raises(AssertionError, match='failed by itself'), Rig(space=8 * MIB) as rig:
        disk = rig.disk()
        assert fails_with_eio(write_synced, disk.path / 'file', bytes(9 * MIB))
    assert 'No space left' in capfd.readouterr().err and not rig.root.exists()
