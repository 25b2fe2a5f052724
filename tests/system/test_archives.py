"""Rescue from damaged and mixed-up Swift archives. test_swift.py has those of a real cluster."""
import functools
import json
import os
import pickle
import random
import resource
import shutil
import sys
from pathlib import Path

import pytest

from backend_fixtures import BUILT_IN, EC_TYPES, flipped, hook_directory
from harness import BUILD, SEED, SOURCE, lacuna, run
from swift_disks import md5, set_pickle

K, M, SEGMENT, SIZE = 4, 3, 4096, 3 * 4096 + 1000
sanitize = pytest.mark.sanitize

# A build with sanitizers cannot run our Python driver, so it gets our archives from the samples.
THEIRS = [pytest.param(ec_type, marks=sanitize) for ec_type in BUILT_IN]
each_type = pytest.mark.parametrize('ec_type', ['lacuna_rs', 'lacuna_ldpc_triangle', *THEIRS])
their_types = pytest.mark.parametrize('ec_type', THEIRS)


@pytest.fixture(autouse=True)
def in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        os.setxattr(tmp_path, 'user.probe', b'1')
    except OSError:
        pytest.skip(f'{tmp_path} has no extended attributes; set TMPDIR')
    yield
    shutil.rmtree(tmp_path)


@functools.lru_cache
def coded(ec_type, salt=0, size=SIZE, geometry=(K, M), segment=SEGMENT, legacy_crc='0'):
    """An object and its archives, as Swift's proxy makes them."""
    data = random.Random(SEED + salt).randbytes(size)
    env = {**os.environ, 'LIBERASURECODE_WRITE_LEGACY_CRC': legacy_crc}
    if ec_type in EC_TYPES:
        hook_directory()
        env['PYTHONUSERBASE'] = str(BUILD / 'python')
    script = f'''if True:
        import pickle, sys
        from pyeclib.ec_iface import ECDriver
        driver = ECDriver(ec_type={ec_type!r}, k={geometry[0]}, m={geometry[1]})
        segments = iter(lambda: sys.stdin.buffer.read({segment}), b'')
        pickle.dump([*map(b''.join, zip(*map(driver.encode, segments)))], sys.stdout.buffer)'''
    result = run(sys.executable, '-c', script, input=data, text=False, env=env)
    return data, pickle.loads(result.stdout)


def save(ec_type, data, archives, attributes, prefix='a', k=K, name='/a/c/é\n', piece=65536):
    paths = [Path(f'{prefix}{index}') for index in range(len(archives))]
    for index, (path, archive) in enumerate(zip(paths, archives)):
        path.write_bytes(archive)
        fields = {'name': name, 'X-Timestamp': '1700000000.12345', 'ETag': md5(archive),
                  'X-Object-Meta-Empty': '', 'X-Object-Sysmeta-Ec-Etag': md5(data),
                  'X-Object-Sysmeta-Ec-Frag-Index': index,
                  'X-Object-Sysmeta-Ec-Content-Length': len(data),
                  'X-Object-Sysmeta-Ec-Scheme': f'{ec_type} {k}+{len(archives) - k}'}
        if attributes:
            set_pickle(path, pickle.dumps({key.encode(): str(value).encode()
                                           for key, value in fields.items()}, 2), piece)
    return paths


def scheme(ec_type):
    return [] if ec_type in EC_TYPES else ['--ec-type', ec_type, '-k', K, '-m', M]


def decode(*arguments, status=0):
    """The output, or None if there is none; and the messages."""
    messages = lacuna('decode', *arguments, '-o', 'out', status=status).stderr
    output = Path('out').read_bytes() if Path('out').exists() else None
    Path('out').unlink(missing_ok=True)
    return output, messages


def rebuilt(*arguments):
    lacuna('rebuild', *arguments, '-o', 'new')
    return sorted(path.read_bytes() for path in Path('new').iterdir())


def flip(path, at):
    path.write_bytes(flipped(path.read_bytes(), at))


@each_type
@pytest.mark.parametrize('attributes', [True, False])
def test_every_archive_may_be_damaged_in_some_segment(ec_type, attributes):
    data, archives = coded(ec_type)
    paths = save(ec_type, data, archives, attributes)
    step = len(coded(ec_type, size=SEGMENT)[1][0])
    for path, at in zip(paths, (3, 500, step + 90, step + 20, 2 * step + 100, 2 * step + 999)):
        flip(path, at)
    os.truncate(paths[6], 3 * step)
    output, messages = decode(*paths, *scheme(ec_type))
    assert output == data and all(f'{path}: damaged' in messages for path in paths)
    assert rebuilt(*paths, *scheme(ec_type)) == sorted(archives)


@each_type
def test_one_spare_and_the_etags_find_a_bad_archive(ec_type):
    data, archives = coded(ec_type)
    paths = save(ec_type, data, archives, True, piece=254)
    flip(paths[0], 200)
    assert decode(*paths[:K + 1])[0] == data
    assert decode(*paths[:K], status=3)[0] is None
    lacuna('rebuild', *paths[:K], '-o', 'new', status=3)
    assert not Path('new').exists()
    lacuna('inspect', paths[0], status=1)

    lacuna('rebuild', *paths, '-o', '.')
    assert paths[0].read_bytes() == archives[0]
    assert json.loads(lacuna('inspect', '--json', paths[0]).stdout)[0]['matches_own_etag']


@their_types
def test_without_checksums_or_etags_it_says_what_it_could_not_check(ec_type):
    data, archives = coded(ec_type)
    paths = save(ec_type, data, archives, False)
    assert '--ec-type' in decode(*paths, status=2)[1]
    assert 'Nothing else checks it' in decode(*paths[:K], *scheme(ec_type))[1]
    assert 'Spare archives confirm' in decode(*paths[:K + 1], *scheme(ec_type))[1]
    assert json.loads(lacuna('inspect', '--json', paths[0]).stdout)[0]['status'] == 'unchecked'
    flip(paths[0], 200)
    output, messages = decode(*paths[:K + 1], *scheme(ec_type), status=3)
    assert output is None and 'disagree' in messages


@each_type
@pytest.mark.parametrize('attributes', [True, False])
@pytest.mark.parametrize('size', [SIZE, 777])
def test_another_objects_archive_is_named_and_kept(ec_type, attributes, size):
    data, archives = coded(ec_type)
    ours = save(ec_type, data, archives, attributes)
    theirs = save(ec_type, *coded(ec_type, 1, size), attributes, prefix='b')
    output, messages = decode(theirs[0], *ours[1:], *scheme(ec_type))
    assert output == data and f'{theirs[0]}: ' in messages
    lacuna('rebuild', theirs[0], *ours[1:], *scheme(ec_type), '-o', '.')
    assert theirs[0].read_bytes() == coded(ec_type, 1, size)[1][0]

    result = lacuna('decode', *ours, *theirs, *scheme(ec_type), '-o', 'out', status=None)
    assert result.returncode in (2, 3) and not Path('out').exists()
    if attributes or ec_type in EC_TYPES:
        assert decode(theirs[0], *ours[1:K], status=3)[0] is None


@each_type
def test_archives_that_are_all_cut_short_are_not_a_shorter_object(ec_type):
    data, archives = coded(ec_type)
    step = len(coded(ec_type, size=SEGMENT)[1][0])
    for attributes, size in ((True, step), (False, step + 10), (False, step + 100)):
        paths = save(ec_type, data, archives, attributes, prefix=size)
        for path in paths:
            os.truncate(path, size)
        assert f'at byte {SEGMENT}' in decode(*paths, *scheme(ec_type), status=3)[1]


@sanitize
@pytest.mark.parametrize('attributes, options, cause', [
    (False, '--ec-type isa_l_rs_vand -k 4 -m 3', 'not of isa_l_rs_vand'),
    (False, '--ec-type nonsense -k 4 -m 3', 'nonsense'), (False, '-k 3 -m 3', 'no archive fits'),
    (False, '-k 4 -m 300', '-m takes'), (True, '-k 5', 'k=4 and m=3')])
def test_a_wrong_scheme_is_refused(attributes, options, cause):
    paths = save(BUILT_IN[0], *coded(BUILT_IN[0]), attributes)
    assert cause in decode(*paths, *options.split(), status=2)[1]


@sanitize
@pytest.mark.parametrize('pickled', [
    b"cos\nsystem\n(S'touch ran'\ntR.", b'\x80\x02cos\nsystem\nU\x09touch ran\x85R.', b'\x80\x02}',
    b'\x80\x02}X\xff\xff\xff\xff', b'\x80\x02}r\xff\xff\xff\x7f.', b'\x80\x02' + b'(' * 3000, b'u'],
    ids=range(7))
def test_bad_metadata_is_only_damage(pickled):
    data, archives = coded(BUILT_IN[0])
    paths = save(BUILT_IN[0], data, archives, True)
    set_pickle(paths[0], pickled)
    output, messages = decode(*paths[:K])
    assert output == data and 'attributes are damaged' in messages and not Path('ran').exists()
    lacuna('inspect', paths[0], status=1)


@sanitize
def test_swifts_other_files_are_not_taken_for_damaged_archives():
    data, archives = coded(BUILT_IN[0])
    Path('tombstone').touch()
    set_pickle('tombstone', pickle.dumps({b'name': b'/a/c/o', b'X-Timestamp': b'1.5'}, 2))
    output, messages = decode('tombstone', *save(BUILT_IN[0], data, archives, True))
    assert output == data and 'tombstone: left out' in messages and 'damaged' not in messages
    lacuna('inspect', 'tombstone', status=2)


@sanitize
def test_rebuilt_headers_keep_the_release_and_the_legacy_crc():
    data, archives = coded(BUILT_IN[0], size=1000, legacy_crc='1')
    assert archives != coded(BUILT_IN[0], size=1000)[1]
    archives = [flipped(archive, 63, 2) for archive in archives]
    assert rebuilt(*save(BUILT_IN[0], data, archives, True)[M:]) == sorted(archives[:M])


@sanitize
def test_a_code_that_needs_more_than_k_is_given_more():
    data, archives = coded('flat_xor_hd_3', geometry=(6, 6))
    paths = save('flat_xor_hd_3', data, archives, True, k=6)
    assert decode(*paths[2:])[0] == data
    assert 'needs 10 of the 12' in decode(*paths[6:], status=3)[1]


@sanitize
@pytest.mark.parametrize('ec_type', EC_TYPES)
def test_stored_fragments_are_read_and_reproduced(ec_type):
    data = (SOURCE / 'tests/samples/original').read_bytes() * 2
    archives = [path.read_bytes() * 2
                for path in sorted(SOURCE.glob(f'tests/samples/backend/{ec_type}.*'))]
    paths = save(ec_type, data, archives, False)
    flip(paths[1], 100)
    assert decode(*paths[1:])[0] == data
    assert rebuilt(*paths[1:]) == sorted(archives[:2])
    lacuna('inspect', paths[1], status=1)


@sanitize
def test_inspect_keeps_its_json_fields():
    data, archives = coded(BUILT_IN[0])
    path = save(BUILT_IN[0], data, archives, True)[5]
    sample = SOURCE / 'tests/samples/backend/lacuna_rlnc.1'
    assert json.loads(lacuna('inspect', '--json', path, sample).stdout) == [{
        'path': 'a5', 'type': 'archive', 'status': 'intact', 'ec_type': BUILT_IN[0], 'k': K, 'm': M,
        'index': 5, 'length': SIZE, 'segments': 4, 'damaged_segments': 0, 'object': '/a/c/é\\x0a',
        'timestamp': '1700000000.12345', 'etag': md5(data), 'matches_own_etag': True,
    }, {
        'path': str(sample), 'type': 'archive', 'status': 'intact', 'ec_type': 'lacuna_rlnc',
        'k': 3, 'm': 2, 'index': 1, 'length': 1500, 'segments': 1, 'damaged_segments': 0,
        'object': None, 'timestamp': None, 'etag': None, 'matches_own_etag': None,
    }]


@pytest.mark.parametrize('ec_type', ['lacuna_rs', 'isa_l_rs_vand'])
def test_rescue_streams(ec_type):
    def limit_memory():
        resource.setrlimit(resource.RLIMIT_AS, (64 << 20, 64 << 20))

    data, archives = coded(ec_type, size=1 << 20, segment=1 << 20)
    paths = save(ec_type, data, [archive * 80 for archive in archives[:K + 1]], False)
    lacuna('decode', *paths[1:], *scheme(ec_type), '-o', 'out', preexec_fn=limit_memory)
    assert Path('out').read_bytes() == data * 80
