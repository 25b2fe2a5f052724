"""Members that share a device fail together, so placement and the tolerance count devices."""
import pytest

from harness import lacuna, run
from pools import MIB, noise, write_synced

DATA = noise(3 * MIB)


def spread(pool, *counts):
    """Makes so many member directories on each of some new disks, and returns the disks."""
    disks = [pool.directory(f'device {index}', '32M') for index in range(len(counts))]
    for disk, count in zip(disks, counts):
        pool.members += [pool.directory(disk / str(index)) for index in range(count)]
    return disks


def create(pool, k, m):
    lacuna('create', pool.path, *pool.members, '-k', k, '-m', m, '--force')
    write_synced(pool.mount().mnt / 'file', DATA)
    pool.umount()


def outlasts(pool, *disks):
    """The disks go, and the pool directory with them."""
    pool.lose(*(index for index, member in enumerate(pool.members) if member.parent in disks))
    pool.recover()
    return (pool.mount('ro').mnt / 'file').read_bytes() == DATA


@pytest.mark.parametrize('counts, k, m', [((2, 1, 1), 2, 1), ((2, 1, 1), 3, 1), ((2, 1), 2, 1),
                                          ((3, 2, 1, 1), 4, 2)])
def test_any_m_devices_may_fail_however_many_members_they_hold(pool, counts, k, m):
    disks = spread(pool, *counts)
    create(pool, k, m)
    status = pool.status()
    assert (status['state'], status['tolerance'], status['one_device']) == ('healthy', m, False)
    assert outlasts(pool, *disks[:m])


def test_with_too_few_devices_the_tolerance_says_so(pool):
    spread(pool, 3, 3)
    create(pool, 4, 2)
    assert pool.status()['tolerance'] == 0


def test_a_trial_pool_is_healthy_and_says_that_one_disk_holds_it_all(pool):
    status = pool.create().status()
    assert (status['tolerance'], status['one_device']) == (2, True)
    verdict = pool.run('status').stdout.splitlines()[0]
    assert 'one disk holds it all' in verdict and 'safe' not in verdict


def test_repair_parts_fragments_that_have_come_to_share_a_device(pool):
    disks = spread(pool, 1, 1, 1)
    create(pool, 2, 1)
    run('mv', pool.members[2], disks[0] / 'moved')
    pool.members[2] = disks[0] / 'moved'
    pool.recover()
    status = pool.status()
    assert (status['tolerance'], status['below_policy']) == (0, True)

    pool.run('repair')
    assert pool.status()['tolerance'] == 1
    assert outlasts(pool, disks[0])


def test_a_rebuild_puts_no_second_fragment_on_a_device(pool):
    disks = spread(pool, 3, 1, 1, 1)
    create(pool, 2, 1)
    pool.run('remove', pool.members.pop())
    pool.run('rebalance')
    assert pool.status()['tolerance'] == 1
    assert outlasts(pool, disks[0])
