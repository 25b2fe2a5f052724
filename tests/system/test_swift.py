"""Each ec_type and our diskfile_module in a real Swift, and offline rescue of its archives."""
import json
import os
import random
import re
import shutil
import sys

import pytest

from backend_fixtures import (BUILT_IN, EC_TYPES, CheckedPolicy, flipped, load_pyeclib,
                              make_cluster, need_backend, swift_cluster)
from harness import BUILD, SEED, SOURCE, lacuna, run

Policy, SEGMENT = swift_cluster.Policy, swift_cluster.SEGMENT
SIZES = (0, 1, 1000, SEGMENT, 2 * SEGMENT + 54321)
OURS = [Policy('lacuna_rs', 5, 3), Policy('lacuna_ldpc_staircase', 10, 4),
        Policy('lacuna_ldpc_triangle', 4, 2), Policy('lacuna_rlnc', 6, 3)]
THEIRS = [Policy(ec_type, 4, 3) for ec_type in BUILT_IN]
# Fragments larger than the servers' chunks, and so small that the web server holds some back.
CHECKED = [CheckedPolicy('lacuna_rs', 4, 2), CheckedPolicy('lacuna_rs', 4, 2, 50_000),
           CheckedPolicy('lacuna_ldpc_triangle', 4, 2, 4096)]
CHECKED_STOCK = CheckedPolicy('liberasurecode_rs_vand', 4, 2)
assert tuple(policy.ec_type for policy in OURS) == EC_TYPES


@pytest.fixture(scope='module')
def cluster():
    available = load_pyeclib().VALID_EC_TYPES
    policies = [*OURS, *THEIRS, *CHECKED, CHECKED_STOCK]
    with make_cluster([each for each in policies if each.ec_type in available]) as running:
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


def test_the_auditor_and_the_reconstructor_heal_through_the_checked_reader(cluster):
    originals = {}
    for policy in CHECKED:
        cluster.put(policy, 'healed', content(3 * policy.segment))
        path = cluster.archives(policy, 'healed')[4]
        originals[path] = path.read_bytes()
        path.write_bytes(flipped(originals[path], -50))
    cluster.audit()
    assert not any(path.exists() for path in originals)
    cluster.reconstruct()
    assert {path: path.read_bytes() for path in originals} == originals


def get_ranges(cluster, policy, name, ranges):
    """The parts of a response to a GET of several ranges."""
    header = {'Range': 'bytes=' + ','.join(f'{first}-{last}' for first, last in ranges)}
    status, body = cluster.request('GET', f'{policy.path}/{name}', None, header)
    assert status == 206
    boundary = body[:body.index(b'\r\n')]
    parts = (b'\r\n' + body).split(b'\r\n' + boundary)[1:-1]
    return [part.partition(b'\r\n\r\n')[2] for part in parts]


def check_damage_is_hidden(cluster, policy, name, data, damage, ranges=()):
    """Damages one archive, and reads until the proxy has picked it, as it does 2 times in 3."""
    cluster.put(policy, name, data)
    paths = cluster.archives(policy, name)
    paths[1].write_bytes(damage(paths[1].read_bytes(), paths[2].read_bytes()))
    expected = [data[first:last + 1] for first, last in ranges] or [data]
    for _ in range(40):
        if len(ranges) > 1:
            assert get_ranges(cluster, policy, name, ranges) == expected, name
        else:
            assert [cluster.get(policy, name, *ranges)] == expected, name
        if not paths[1].exists():
            break
    assert sorted(cluster.archives(policy, name)) == [0, 2, 3, 4, 5], name


def fragment_size(policy):
    driver = load_pyeclib().ECDriver(ec_type=policy.ec_type, k=policy.k, m=policy.m)
    return driver.get_segment_info(policy.segment, policy.segment)['fragment_size']


def policy_name(policy):
    return policy.name


@pytest.mark.parametrize('policy', CHECKED, ids=policy_name)
def test_no_client_sees_a_flipped_bit(cluster, policy):
    # Small segments need many, for the damage to lie beyond the first chunk that is read.
    segment, fragment, n = policy.segment, fragment_size(policy), 2 + 300_000 // policy.segment
    data, start = content((n + 1) * segment + 100), n * segment
    early, within = (5, 9), (start + 5, start + 9)
    cases = {'first': (90, []), 'middle': (n * fragment + 90, []), 'last': (-40, []),
             'header': (n * fragment + 4, [within]), 'trailer': ((n + 1) * fragment - 1, [within]),
             'range-start': (n * fragment + 90, [(start, len(data) - 1)]),
             'range-end': (n * fragment + 90, [(segment, start)]),
             'first-part': (n * fragment + 90, [within, early]),
             'later-part': (n * fragment + 90, [early, (segment, start - 1), within, early]),
             'within-part': (n * fragment + 90, [early, (segment, start)]),
             'last-part': (-40, [(0, start - 1), (len(data) - 9, len(data) - 1)])}
    for name, (at, ranges) in cases.items():
        check_damage_is_hidden(cluster, policy, name, data, lambda own, _: flipped(own, at), ranges)


@pytest.mark.parametrize('policy', CHECKED, ids=policy_name)
def test_no_client_sees_a_fragment_that_is_cut_or_misplaced(cluster, policy):
    size, data = fragment_size(policy), content(2 * policy.segment + 100)
    second = [(policy.segment, policy.segment + 9)]
    cases = {'cut': lambda own, _: own[:size], 'zeroed': lambda own, _: bytes(len(own)),
             'neighbour': lambda _, other: other,
             'tail-early': lambda own, _: (own[:size] + own[2 * size:]).ljust(len(own), b'\0')}
    for name, damage in cases.items():
        check_damage_is_hidden(cluster, policy, name, data, damage, second)


@pytest.mark.parametrize('policy', [CHECKED[0], CHECKED_STOCK], ids=policy_name)
def test_no_client_sees_damage_in_a_small_object(cluster, policy):
    """The ETag does it where a fragment's own checks cannot."""
    cluster.put(policy, 'stranger', content(5000, 1))
    stranger = cluster.archives(policy, 'stranger')[1].read_bytes()
    for name, damage in (('small', lambda own, _: flipped(own, 300)),
                         ('replaced', lambda *_: stranger)):
        check_damage_is_hidden(cluster, policy, name, content(5000), damage)
        check_damage_is_hidden(cluster, policy, f'{name}-range', content(5000), damage, [(7, 9)])


def get_archive(cluster, path, policy, container, name, byte_range):
    """From the object server itself, which is told that the archive is of `policy`."""
    device, _, partition = path.relative_to(cluster.root / 'node').parts[:3]
    headers = {'X-Backend-Storage-Policy-Index': str(cluster.policies.index(policy)),
               'Range': f'bytes={byte_range}'}
    return cluster.request('GET', f'/{device}/{partition}/AUTH_test/{container}/{name}', None,
                           headers, server='object')


@pytest.mark.parametrize('policy', [*CHECKED, CHECKED_STOCK], ids=policy_name)
def test_sound_archives_are_read_from_any_byte(cluster, policy):
    objects = {f'sound{size}': content(size) for size in (0, 1, policy.segment, SIZES[-1])}
    for name, data in objects.items():
        cluster.put(policy, name, data)
    read_back(cluster, policy, objects)

    name, size = f'sound{SIZES[-1]}', fragment_size(policy)
    path = cluster.archives(policy, name)[3]
    whole = path.read_bytes()
    for first, last in ((0, 0), (0, size - 1), (1, size), (size - 1, 2 * size + 3), (0, 1 << 30)):
        assert get_archive(cluster, path, policy, policy.name, name, f'{first}-{last}') == (
            206, whole[first:last + 1])
    assert get_archive(cluster, path, policy, policy.name, name, '-7') == (206, whole[-7:])
    assert all(len(cluster.archives(policy, name)) == 6 for name in objects)


@pytest.mark.parametrize('wrong', CHECKED[1:], ids=policy_name)
def test_a_changed_policy_quarantines_nothing(cluster, wrong):
    right, name = CHECKED[0], f'read-as-{wrong.name}'
    cluster.put(right, name, content(SIZES[-1]))
    path = cluster.archives(right, name)[0]
    moved = cluster.objects(wrong, 0) / path.relative_to(cluster.objects(right, 0))
    shutil.copytree(path.parent, moved.parent)
    assert get_archive(cluster, moved, wrong, right.name, name, '0-') == (206, path.read_bytes())
    assert moved.exists()
    shutil.rmtree(moved.parent)


READ_TWICE = """
import hashlib, inspect, random, sys
from unittest.mock import Mock
from swift.common import storage_policy, utils
utils.HASH_PATH_SUFFIX = b'lacuna'
policy = storage_policy.ECStoragePolicy(0, 'p', ec_type='lacuna_rs', ec_ndata=4, ec_nparity=2,
                                        diskfile_module='egg:lacuna-ec#checked.fs')
manager = policy.get_diskfile_manager(dict(devices=sys.argv[1], mount_check=False), Mock())
file = manager.get_diskfile('saved', '0', 'a', 'c', 'o', policy, frag_index=0)
archive, now = policy.pyeclib_driver.encode(b'small')[0], utils.Timestamp.now()
with file.create() as writer:
    writer.write(archive)
    writer.put({'X-Timestamp': now.internal, 'Content-Length': len(archive),
                'ETag': hashlib.md5(archive).hexdigest(), 'X-Object-Sysmeta-Ec-Frag-Index': 0})
    writer.commit(now)

random.seed(1)
can_sample = 'etag_validate_frac' in inspect.signature(file.reader).parameters
for _ in range(50):
    reader = file.open().reader(**({'etag_validate_frac': 0.5} if can_sample else {}))
    parts = reader.app_iter_ranges([(0, len(archive))] * 2, 'a/b', 'edge', len(archive))
    assert b''.join(parts).count(archive) == 2
"""


def test_a_sampled_etag_never_spans_two_ranges(saved):
    """Two ranges of a small object are its archive twice. Swift 2.35 may sum only some reads."""
    python, environment = swift_cluster.python_for(BUILD)
    run(python, '-c', READ_TWICE, saved.parent, env=environment)
    assert not (saved / 'quarantined').exists()


def test_swift_refuses_to_start_with_a_segment_size_above_the_limit(tmp_path):
    """Swift reads swift.conf both as its policies load, and when it is given another."""
    def start(size, script):
        stanza = CheckedPolicy('lacuna_rs', 4, 2, size).stanza()
        (tmp_path / 'swift.conf').write_text('[storage-policy:0]\n' + ''.join(
            f'{key} = {value}\n' for key, value in stanza.items()))
        python, environment = swift_cluster.python_for(BUILD)
        return run(python, '-c', f'from swift.common import utils; {script}', env=environment,
                   cwd=tmp_path, status=int(size > 1 << 30))

    choose = 'utils.SWIFT_CONF_FILE = "swift.conf"; '
    load = 'from swift.common import storage_policy as module; '
    for script in (choose + load, load + choose + 'module.reload_storage_policies()'):
        assert re.search('Invalid ec_object_segment_size .* at most 1073741824',
                         start((1 << 30) + 1, script).stderr)
    largest = start(1 << 30, choose + load + 'print(module.POLICIES[0].fragment_size)')
    assert int(largest.stdout) == (1 << 28) + 112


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
