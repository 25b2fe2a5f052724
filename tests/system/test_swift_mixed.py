"""A real Swift in which one proxy and half the disks' servers serve the stock codes with Lacuna."""
import random

import pytest

from backend_fixtures import (SERVED, CheckedPolicy, flipped, is_stamped, load_pyeclib,
                              make_cluster, swift_cluster, without_stamps)
from harness import SEED

SEGMENT = swift_cluster.SEGMENT
PROXIES = ('proxy', 'stock-proxy')
CHECKED = CheckedPolicy('liberasurecode_rs_vand', 4, 2, 50_000)


@pytest.fixture(scope='module')
def cluster():
    available = load_pyeclib().VALID_EC_TYPES
    made = make_cluster([CHECKED, *(swift_cluster.Policy(ec_type, 4, 2)
                                    for ec_type in SERVED if ec_type in available)])
    made.served = SERVED
    with made as running:
        yield running


def content(size, salt=0):
    return random.Random(SEED + salt).randbytes(size)


def archives(cluster, policy, name):
    return {index: path.read_bytes() for index, path in cluster.archives(policy, name).items()}


def read_through_both(cluster, policy, name, data):
    for cluster.proxy in PROXIES:
        assert cluster.get(policy, name) == data, (policy, cluster.proxy)
        if data:
            first, last = min(SEGMENT, len(data)) - 7, min(SEGMENT + 7, len(data) - 1)
            assert cluster.get(policy, name, (first, last)) == data[first:last + 1]


def test_serving_and_stock_nodes_read_rebuild_and_audit_each_others_archives(cluster):
    """The ec_types go through this together, because each of Swift's daemons is slow to start."""
    objects, originals = {}, {}
    for policy in cluster.policies:
        for size in (0, 1001) if policy == CHECKED else (SEGMENT + 54321,):
            for cluster.proxy in PROXIES:
                key = policy, f'{cluster.proxy}-{size}'
                objects[key] = content(size)
                cluster.put(*key, objects[key])
                originals[key] = archives(cluster, *key)
            ours, theirs = (originals[policy, f'{proxy}-{size}'] for proxy in PROXIES)
            assert {index: without_stamps(each) for index, each in ours.items()} == theirs
            assert size == 0 or all(map(is_stamped, ours.values()))

    # Disk 0 is next to 1 and 5, which are stock, and disk 3 next to 2 and 4, which serve.
    for policy in cluster.policies:
        cluster.lose(policy, [0, 3])
    for key, data in objects.items():
        read_through_both(cluster, *key, data)
    cluster.reconstruct()
    cluster.audit()

    for (policy, name), data in objects.items():
        now = archives(cluster, policy, name)
        assert now == {**originals[policy, name], 0: without_stamps(originals[policy, name][0])}
    for policy in cluster.policies:
        cluster.lose(policy, [1, 2])
    for key, data in objects.items():
        read_through_both(cluster, *key, data)


def test_a_serving_proxy_never_completes_a_response_from_damage(cluster):
    """The damage is on a stock object server, and a range lets it pass the ETag unseen."""
    data, wanted = content(SEGMENT + 1000), (SEGMENT, SEGMENT + 999)
    for policy in cluster.policies[1:]:
        cluster.proxy = 'proxy'
        cluster.put(policy, 'flipped', data)
        paths = cluster.archives(policy, 'flipped')
        paths[1].write_bytes(flipped(paths[1].read_bytes(), -9))
        for index in (4, 5):
            paths[index].unlink()
        assert cluster.get(policy, 'flipped', wanted) is None
        cluster.proxy = 'stock-proxy'
        assert cluster.get(policy, 'flipped', wanted) not in (None, data[SEGMENT:])
        for index in range(4):
            paths[index].unlink()


def test_the_checked_reader_finds_damage_on_a_node_that_does_not_serve(cluster):
    data, wanted = content(5 * CHECKED.segment), (CHECKED.segment, 4 * CHECKED.segment)
    cluster.proxy = 'proxy'
    cluster.put(CHECKED, 'hidden', data)
    path = cluster.archives(CHECKED, 'hidden')[1]
    path.write_bytes(flipped(path.read_bytes(), path.stat().st_size // 2))
    cluster.proxy = 'stock-proxy'
    for _ in range(40):
        assert cluster.get(CHECKED, 'hidden', wanted) == data[wanted[0]:wanted[1] + 1]
        if not path.exists():
            break
    assert not path.exists()


def test_only_swifts_own_reader_lets_a_damaged_archive_into_a_rebuilt_one(cluster):
    """The stock proxy writes no checksums, and with two disks lost the damaged one is needed."""
    plain, data, rebuilt = cluster.policies[1], content(150_000), {}
    cluster.proxy = 'stock-proxy'
    for policy in (plain, CHECKED):
        cluster.put(policy, 'poisoned', data)
        originals = archives(cluster, policy, 'poisoned')
        cluster.archives(policy, 'poisoned')[1].write_bytes(flipped(originals[1], 100))
        cluster.lose(policy, [0, 4])
        rebuilt[policy] = originals
    cluster.reconstruct()

    def wrong(policy):
        return [index for index, archive in archives(cluster, policy, 'poisoned').items()
                if index != 1 and archive != rebuilt[policy][index]]

    assert wrong(plain) and not wrong(CHECKED)
