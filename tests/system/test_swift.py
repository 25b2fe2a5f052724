"""Each ec_type in a real Swift, and offline rescue of the archives that it wrote."""
import json
import os
import random
import shutil
import sys

import pytest

from backend_fixtures import (BUILT_IN, EC_TYPES, flipped, load_pyeclib, make_cluster, need_backend,
                              swift_cluster)
from harness import BUILD, SEED, SOURCE, lacuna, run

Policy, SEGMENT = swift_cluster.Policy, swift_cluster.SEGMENT
SIZES = (0, 1, 1000, SEGMENT, 2 * SEGMENT + 54321)
OURS = [Policy('lacuna_rs', 5, 3), Policy('lacuna_ldpc_staircase', 10, 4),
        Policy('lacuna_ldpc_triangle', 4, 2), Policy('lacuna_rlnc', 6, 3)]
THEIRS = [Policy(ec_type, 4, 3) for ec_type in BUILT_IN]
assert tuple(policy.ec_type for policy in OURS) == EC_TYPES


@pytest.fixture(scope='module')
def cluster():
    available = load_pyeclib().VALID_EC_TYPES
    with make_cluster([each for each in OURS + THEIRS if each.ec_type in available]) as running:
        yield running


def content(size, salt=0):
    return random.Random(SEED + salt).randbytes(size)


def archives(cluster, names):
    return {path: path.read_bytes() for policy in OURS for name in names
            for path in cluster.archives(policy, name).values()}


def read_back(cluster, policy, objects):
    for name, data in objects.items():
        assert cluster.get(policy, name) == data, policy
        for first, last in ((0, 0), (SEGMENT - 7, SEGMENT + 7), (len(data) - 100, len(data) - 1)):
            if 0 <= first <= last < len(data):
                assert cluster.get(policy, name, (first, last)) == data[first:last + 1], policy


def test_objects_survive_the_loss_of_m_archives_and_are_rebuilt(cluster):
    """The ec_types go through this together, because each of Swift's daemons is slow to start."""
    objects = {f'o{size}': content(size) for size in SIZES}
    for policy in OURS:
        for name, data in objects.items():
            cluster.put(policy, name, data)
        read_back(cluster, policy, objects)
    originals = archives(cluster, objects)

    for policy, lost in zip(OURS, ([0, 2, 4], [1, 2, 9, 12], [0, 1], [3, 6, 8])):
        cluster.lose(policy, lost)
        assert all(len(cluster.archives(policy, name)) == policy.k for name in objects)
        read_back(cluster, policy, objects)

    cluster.reconstruct()
    assert archives(cluster, objects) == originals


def check_reads_fail(cluster, policy, name):
    """With the parity out of sight, every read needs each data archive."""
    hidden = {path.parent: cluster.root / f'hidden-{index}'
              for index, path in cluster.archives(policy, name).items() if index >= policy.k}
    for path, hideout in hidden.items():
        path.rename(hideout)
    assert cluster.get(policy, name, (SEGMENT, SIZES[-1] - 1)) is None, policy
    assert cluster.get(policy, name) is None, policy
    for path, hideout in hidden.items():
        hideout.rename(path)


def test_a_corrupt_archive_never_completes_a_wrong_response_and_is_healed(cluster):
    objects = {'flipped': content(SIZES[-1]), 'swapped': content(SIZES[-1], 1)}
    for policy in OURS:
        for name, data in objects.items():
            cluster.put(policy, name, data)
    originals = archives(cluster, objects)

    for policy in OURS:
        first, second = (cluster.archives(policy, name)[1] for name in objects)
        second.write_bytes(originals[first])
        first.write_bytes(flipped(originals[first], len(originals[first]) // 2))
        for name in objects:
            check_reads_fail(cluster, policy, name)
        assert not first.exists(), f'the object server did not quarantine {first}'
        assert cluster.get(policy, 'flipped') == objects['flipped']

    cluster.audit()
    cluster.reconstruct()
    assert archives(cluster, objects) == originals


def test_swift_refuses_to_start_with_an_unsupported_geometry():
    with pytest.raises(swift_cluster.ClusterError, match='lacuna_rlnc 20[+]4: .*use rs'):
        with make_cluster([Policy('lacuna_rlnc', 20, 4)]):
            pass


@pytest.fixture
def saved(cluster):
    """A directory that is sure to have extended attributes."""
    (cluster.root / 'saved').mkdir()
    yield cluster.root / 'saved'
    shutil.rmtree(cluster.root / 'saved')


@pytest.mark.parametrize('policy', OURS + THEIRS, ids=lambda policy: policy.ec_type)
@pytest.mark.parametrize('size', [0, 1, SEGMENT, SIZES[-1]])
def test_archives_are_rescued_offline(cluster, saved, policy, size):
    need_backend(policy.ec_type)
    name, data = f'rescue{size}', content(size)
    cluster.put(policy, name, data)
    paths = cluster.archives(policy, name)
    kept = random.Random(SEED + size).sample(sorted(paths), policy.k)
    whole = [shutil.copy2(paths[i], saved / f'whole{n}') for n, i in enumerate(kept)]
    bare = [shutil.copyfile(paths[i], saved / f'bare{n}') for n, i in enumerate(kept)]
    scheme = ['--ec-type', policy.ec_type, '-k', policy.k, '-m', policy.m]

    described = json.loads(lacuna('inspect', '--json', *whole).stdout)
    assert [(each['status'], each['index'], each['ec_type'], each['length'])
            for each in described] == [('intact', i, policy.ec_type, size) for i in kept]

    result = lacuna('decode', *whole, '-o', '-', text=False)
    assert result.stdout == data and b'match the ETag' in result.stderr
    result = lacuna('decode', *bare, *scheme, '-o', '-', text=False)
    assert result.stdout == data and b'cannot be checked' in result.stderr

    lacuna('rebuild', *whole, '-o', saved / 'rebuilt')
    assert {path.name: path.read_bytes() for path in (saved / 'rebuilt').iterdir()} == {
        path.name: path.read_bytes() for i, path in paths.items() if i not in kept}


def test_swift_accepts_archives_that_were_rebuilt_offline(cluster, saved):
    data, policies = content(SIZES[-1]), [OURS[0], THEIRS[0]]
    for policy in policies:
        cluster.put(policy, 'restored', data)
        paths = cluster.archives(policy, 'restored')
        lacuna('rebuild', *(paths[i] for i in paths if i >= policy.m), '-o', saved)
        for index in range(policy.m):
            (saved / paths[index].name).replace(paths[index])
            paths[policy.k + index].unlink()
    cluster.audit()
    for policy in policies:
        assert len(cluster.archives(policy, 'restored')) == policy.k
        assert cluster.get(policy, 'restored') == data


def test_the_quickstart_tells_its_story_and_leaves_nothing(saved):
    result = run(sys.executable, SOURCE / 'tools/quickstart-swift', BUILD,
                 env={**os.environ, 'TMPDIR': str(saved)})
    assert 'ok: the rescued file is the object' in result.stdout
    assert not list(saved.iterdir())
