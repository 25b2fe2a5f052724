"""Space comes back unasked, a full pool can be emptied, and members fill in proportion."""
import contextlib
import errno
import os
import random
import shutil
import subprocess
import time

import pytest

from harness import LACUNA, SEED, lacuna, run
from pools import KIB, MIB, disk_usage, noise, wait_until, write_synced

ROOMY = ['256M'] * 6


def settles(pool, live):
    wait_until(lambda: disk_usage(*pool.members) <= 1.3 * 6 / 4 * live, 'the pool has settled')


def fill(directory, size=MIB):
    """Writes files until the pool refuses, and returns the bytes that it acknowledged."""
    data, total = noise(size), 0
    while True:
        try:
            with open(directory / f'file {total}', 'wb', buffering=0) as file:
                written = file.write(data)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            written = 0
        total += written
        if written < size:
            sync_directory(directory)
            return total


def sync_directory(directory):
    descriptor = os.open(directory, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def free_space(path):
    status = os.statvfs(path)
    return status.f_bfree * status.f_frsize


def available_space(path):
    status = os.statvfs(path)
    return status.f_bavail * status.f_frsize


def test_random_overwrites_of_ten_times_a_file_are_reclaimed(pool):
    rng, model = random.Random(SEED), bytearray(noise(16 * MIB))
    with open(pool.create().mount().mnt / 'file', 'wb', buffering=0) as file:
        file.write(model)
        for _ in range(10 * len(model) // (16 * KIB)):
            offset, data = rng.randrange(len(model) - 16 * KIB), rng.randbytes(16 * KIB)
            os.pwrite(file.fileno(), data, offset)
            model[offset:offset + len(data)] = data
    settles(pool, len(model))
    assert (pool.remount().mnt / 'file').read_bytes() == model


@pytest.mark.parametrize('size', [100, 4 * KIB])
def test_ten_thousand_small_synced_writes_are_compacted(pool, size):
    data = noise(10000 * size)
    with open(pool.create(sizes=ROOMY).mount().mnt / 'file', 'wb', buffering=0) as file:
        for offset in range(0, len(data), size):
            file.write(data[offset:offset + size])
            os.fsync(file.fileno())
    settles(pool, len(data))
    assert (pool.remount().mnt / 'file').read_bytes() == data


@pytest.mark.sanitize
@pytest.mark.parametrize('size', [20 * KIB, 3 * MIB])
def test_a_full_pool_can_be_emptied_and_filled_again(pool, size):
    first = fill(pool.create(sizes=['12M'] * 6).mount().mnt, size)
    assert first > 0.85 * 4 * 12 * MIB
    for path in pool.remount().mnt.iterdir():
        assert path.read_bytes() == noise(size)[:path.stat().st_size]

    # Every other file leaves no segment empty, so this room has to come from compaction.
    for offset in range(0, first, 2 * size):
        (pool.mnt / f'file {offset}').unlink()
    (pool.mnt / 'again').mkdir()
    assert fill(pool.mnt / 'again', size) > 0.4 * first

    subprocess.run(['find', pool.mnt, '-mindepth', '1', '-delete'], check=True)
    assert fill(pool.mnt, size) > 0.95 * first


def test_members_of_different_sizes_fill_in_proportion(pool):
    units = [1, 1, 2, 2, 4, 4]
    pool.create(k=2, m=1, sizes=[f'{16 * unit}M' for unit in units]).mount()
    best, predicted = sum(units) * 16 * MIB * 2 / 3, available_space(pool.mnt)

    write_synced(pool.mnt / 'half', noise(int(best / 2)))
    assert all(0.4 < member['used'] / member['size'] < 0.6 for member in pool.status()['members'])
    stored = int(best / 2) + fill(pool.mnt)
    assert stored >= 0.9 * best and abs(predicted - stored) <= 0.1 * stored


def test_when_the_databases_disk_fills_up_files_can_still_be_read_and_deleted(pool):
    system = pool.directory('system', '4M')
    pool.path = system / 'pool'
    write_synced(pool.create().mount().mnt / 'kept', noise(MIB))
    write_synced(pool.remount().mnt / 'deleted', noise(8 * MIB))
    subprocess.run(['cp', '/dev/zero', system / 'filler'], stderr=subprocess.DEVNULL)

    # Without the syncs, more could get in before the first save than even the emptied disk holds.
    with pytest.raises(OSError, match='No space'):
        for count in range(10**6):
            (pool.mnt / str(count)).mkdir()
            if count % 100 == 0:
                sync_directory(pool.mnt)
    (pool.mnt / 'deleted').unlink()
    sync_directory(pool.mnt)
    wait_until(lambda: disk_usage(*pool.members) < 9 * MIB, 'the space is back')

    (system / 'filler').unlink()
    for number in range(count):
        (pool.mnt / str(number)).rmdir()
    write_synced(pool.mnt / 'new', b'data')
    assert sorted(os.listdir(pool.remount().mnt)) == ['kept', 'new']
    assert (pool.mnt / 'kept').read_bytes() == noise(MIB)


def test_reads_and_fsync_go_on_while_the_databases_disk_is_frozen(rig):
    pool, system = rig.pool(members=3, k=2, m=1), rig.disk()
    shutil.move(pool.path, system.path / 'pool')
    pool.path = system.path / 'pool'
    write_synced(pool.mount().mnt / 'old', noise(MIB))
    pool.remount()
    run('fsfreeze', '-f', system.path)
    try:
        # A save begins within a second of a commit, and the second round comes after that.
        for number in range(2):
            run('dd', 'if=/dev/urandom', f'of={pool.mnt}/{number}', 'count=8', 'conv=fsync')
            time.sleep(1.5)
        assert (pool.mnt / 'old').read_bytes() == noise(MIB)
    finally:
        run('fsfreeze', '-u', system.path)
    assert (pool.remount().mnt / '1').stat().st_size == 4096


def test_100000_files_made_during_a_scrub_keep_the_wal_and_descriptors_bounded(pool):
    write_synced(pool.create().mount().mnt / 'large', noise(32 * MIB))
    scrub = subprocess.Popen([LACUNA, 'scrub', pool.path, '--rate', '16K'], stderr=subprocess.PIPE)
    try:
        wait_until(lambda: pool.status()['job'], 'the scrub runs')
        for group in range(100):
            directory = pool.mnt / str(group)
            directory.mkdir()
            for number in range(1000):
                os.mknod(f'{directory}/{number}')
            wal = pool.path / 'pool.db-wal'
            assert wal.stat().st_size < 16 * MIB
            assert len(os.listdir(f'/proc/{pool.daemon.pid}/fd')) < 100
        assert scrub.poll() is None
    finally:
        scrub.terminate()
        assert b'run it again' in scrub.communicate()[1]
    assert 'resuming' not in pool.run('repair').stdout
    assert pool.status()['files'] == 100102 and not pool.log.read_text()


def test_stripes_narrow_as_small_members_fill(pool):
    disks = [pool.disk(f'{size}M') for size in (10, 20, 20, 40, 40, 80)]
    told = lacuna('create', pool.path, *disks).stdout
    assert 'usable size: 8' in told and '40.0 MiB on the largest members cannot be used' in told
    predicted, available = free_space(pool.mount().mnt), available_space(pool.mnt)
    stored = fill(pool.mnt, MIB // 2)
    assert stored > 0.9 * 90 * MIB and abs(predicted - stored) < 0.05 * stored
    assert 0.9 * stored < available < stored
    assert (pool.status()['state'], pool.status()['tolerance']) == ('healthy', 2)

    for offset in range(0, stored, MIB):
        (pool.mnt / f'file {offset}').unlink()
    (pool.mnt / 'again').mkdir()
    assert fill(pool.mnt / 'again', MIB // 2) > 0.4 * stored
    pool.umount()
    pool.lose(4, 5)
    for path in pool.mount().mnt.glob('**/file *'):
        assert path.read_bytes() == noise(MIB // 2)[:path.stat().st_size]


@pytest.mark.parametrize('piece, synced', [(4 * KIB, False), (64 * KIB, True)])
def test_preallocated_space_is_there_when_all_else_is_full(pool, piece, synced):
    (pool.create(k=2, m=1, sizes=['12M'] * 4).mount().mnt / 'safer').mkdir()
    lacuna('policy', pool.mnt / 'safer', '-k', 1, '-m', 2)
    sizes = {'plain': 8 * MIB, 'safer/file': 4 * MIB}
    for name, size in sizes.items():
        run('fallocate', '-l', size, pool.mnt / name)
    assert 'No space' in run('fallocate', '-l', 16 * MIB, pool.mnt / 'greedy', status=1).stderr

    assert 8 * MIB < fill(pool.remount().mnt) < 16 * MIB
    for name, size in sizes.items():
        assert (pool.mnt / name).stat().st_blocks * 512 == size
        data, offsets = noise(size), list(range(0, size, piece))
        random.Random(SEED).shuffle(offsets)
        with open(pool.mnt / name, 'r+b', buffering=0) as file:
            for offset in offsets:
                assert os.pwrite(file.fileno(), data[offset:offset + piece], offset) == piece
                if synced:
                    os.fsync(file.fileno())
    pool.remount()
    for name, size in sizes.items():
        assert (pool.mnt / name).read_bytes() == noise(size)
        assert (pool.mnt / name).stat().st_blocks * 512 == size


def fill_to_the_brim(directory):
    with open(directory / 'filler', 'wb', buffering=0) as file:
        for size in MIB, 4 * KIB:
            with pytest.raises(OSError, match='No space'):
                for _ in range(4096):
                    file.write(bytes(size))
        os.fsync(file.fileno())


def write_first(path, size, piece, synced=False):
    offsets = list(range(0, size, piece))
    random.Random(SEED).shuffle(offsets)
    with open(path, 'r+b', buffering=0) as file:
        for offset in offsets:
            assert os.pwrite(file.fileno(), bytes(piece), offset) == piece
            if synced:
                os.fsync(file.fileno())
        os.fsync(file.fileno())


def test_a_promise_holds_in_the_narrowest_stripes(pool):
    pool.create(sizes=['10M', '20M', '20M', '40M', '40M', '80M']).mount()
    run('fallocate', '-l', 4 * MIB, pool.mnt / 'promised')
    fill_to_the_brim(pool.mnt)
    write_first(pool.remount().mnt / 'promised', 4 * MIB, 4 * KIB, synced=True)


def test_all_that_df_calls_available_can_be_promised_and_written(pool):
    size = available_space(pool.create(k=2, m=1, sizes=['16M'] * 3).mount().mnt)
    run('fallocate', '-l', size, pool.mnt / 'file')
    assert available_space(pool.mnt) < 16 * KIB
    write_first(pool.remount().mnt / 'file', size, 4 * KIB)


def test_metadata_does_not_take_what_was_promised(pool):
    run('fallocate', '-l', 12 * MIB, pool.create(k=2, m=1, sizes=['16M'] * 3).mount().mnt / 'file')
    targets = random.Random(SEED)
    with pytest.raises(OSError, match='No space'):
        for number in range(20000):
            os.symlink(targets.randbytes(1500).hex(), pool.mnt / f'link {number}')
    write_first(pool.remount().mnt / 'file', 12 * MIB, 64 * KIB)


def test_renames_and_a_snapshots_copies_do_not_take_what_was_promised(pool):
    pool.create(k=2, m=1, sizes=['32M'] * 3).mount()
    paths = [pool.mnt / f'{number:0100}' for number in range(4000)]
    for path in paths:
        path.touch()
    run('fallocate', '-l', 16 * MIB, pool.mnt / 'file')
    pool.snapshot('create', 'then')
    fill_to_the_brim(pool.mnt)
    for path in paths:
        with contextlib.suppress(OSError):
            path.chmod(0o600)
            path.rename(f'{path}{"x" * 150}')
    write_first(pool.mnt / 'file', 16 * MIB, 64 * KIB)


def test_a_member_does_not_leave_with_what_was_promised(pool):
    run('fallocate', '-l', 22 * MIB, pool.create(k=2, m=1, sizes=['12M'] * 4).mount().mnt / 'file')
    assert 'they must hold' in pool.run('remove', pool.members[3], status=2).stderr
    os.truncate(pool.mnt / 'file', 16 * MIB)
    pool.run('remove', pool.members[3])
    write_first(pool.mnt / 'file', 16 * MIB, 64 * KIB)


def test_a_copy_may_use_what_was_promised(pool):
    write_synced(pool.create(k=2, m=1, sizes=['12M'] * 3).mount().mnt / 'source', noise(MIB))
    run('fallocate', '-l', 8 * MIB, pool.mnt / 'copy')
    fill_to_the_brim(pool.mnt)
    pool.remount()
    with open(pool.mnt / 'source', 'rb') as source, open(pool.mnt / 'copy', 'r+b') as copy:
        assert os.copy_file_range(source.fileno(), copy.fileno(), MIB, 0, 0) == MIB
        assert copy.read(MIB) == noise(MIB)


@pytest.mark.sanitize
def test_a_promise_ends_with_its_range(pool):
    path = pool.create(k=2, m=1, sizes=['12M'] * 3).mount().mnt / 'file'
    free = free_space(pool.mnt)
    write_synced(path, bytes(4 * KIB))
    for command, mebibytes in [('fallocate -l 8M', 8), ('fallocate -l 8M', 8),
                               ('fallocate -n -o 6M -l 10M', 16), ('fallocate -p -o 1M -l 2M', 14),
                               ('fallocate -z -l 2M', 15), ('truncate -s 4M', 3)]:
        run(*command.split(), path)
        assert path.stat().st_blocks * 512 == mebibytes * MIB
        assert 1 <= (free - free_space(pool.mnt)) / (mebibytes * MIB) < 1.1
    path.unlink()
    assert free_space(pool.remount().mnt) > free - MIB // 4
