"""What a pool asks of its disks, and of their caches: counts, and never times."""
import time

import pytest

from harness import run
from pools import GIB, KIB, MIB, noise, wait_until, write_synced


def cached(pool):
    files = [file for member in range(len(pool.members)) for file in pool.fragments(member)]
    return sum(map(int, run('fincore', '-bno', 'RES', *files).stdout.split()))


@pytest.mark.rig(space=2 * GIB)
def test_a_stream_does_not_stay_in_the_members_caches(rig):
    pool = rig.pool(members=3, k=2, m=1, size=4 * GIB).mount()
    data = noise(MIB) * 192
    write_synced(pool.mnt / 'file', data)
    assert cached(pool) < len(data) // 2
    pool.remount()
    assert (pool.mnt / 'file').read_bytes() == data
    assert cached(pool) < len(data) // 2


def test_reading_a_small_file_wakes_only_the_disks_that_hold_it(rig):
    pool = rig.pool().mount()
    write_synced(pool.mnt / 'large', noise(2 * MIB))
    for name in range(50):
        write_synced(pool.mnt / str(name), noise(KIB, name))
    pool.remount()
    names = iter(range(50))

    def wakes_few():
        name = next(names)
        for disk in pool.disks:
            disk.drop_cache()
            disk.sleep()
        before = rig.counts()
        assert (pool.mnt / str(name)).read_bytes() == noise(KIB, name)
        time.sleep(4)  # past the clock's next commit
        spent = rig.counts() - before
        return 1 <= spent.wakings <= 2 and spent.bytes_written == 0

    wait_until(wakes_few, 'the mount has settled, and a read wakes few disks', seconds=60)
