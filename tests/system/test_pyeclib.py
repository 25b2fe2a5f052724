"""Our ec_types through PyECLib's ECDriver, and the hook that puts them there."""
import contextlib
import importlib
import itertools
import os
import pickle
import random
import shutil
import struct
import sys
import threading
import zlib

import pytest

from backend_fixtures import EC_TYPES, flipped, hook_directory, load_pyeclib
from harness import BUILD, SEED, SOURCE, run

BACKEND = BUILD / '.libs/liblacuna-backend.so'
LENGTHS = (0, 1, 9, 10, 11, 1279, 1280, 1281, 163_839, 163_841, 1 << 20)
UNCOVERED = {*range(63, 67), *range(71, 80)}  # in the header: liberasurecode's release, padding
every_type = pytest.mark.parametrize('ec_type', EC_TYPES)


@pytest.fixture(scope='module')
def ec():
    return load_pyeclib()


def segment(length, salt=0):
    return random.Random(SEED + salt).randbytes(length)


def python(*arguments, base=BUILD / 'python', env=(), **options):
    """Run a new Python, which finds the hook as it would an installed one."""
    hook_directory()
    return run(sys.executable, *arguments,
               env={**os.environ, 'PYTHONUSERBASE': str(base), **dict(env)}, **options)


def through_liberasurecode(job, calls, env=()):
    """Apply a job to PyECLib's stock driver, with the backend preloaded into liberasurecode."""
    script = f'''if True:
        import pickle, sys, types
        from pyeclib import core, ec_iface
        def stock(ec_type, k, m, checksum='none'):
            backend = types.SimpleNamespace(value=0xE0 + {EC_TYPES}.index(ec_type))
            checksum = getattr(ec_iface.PyECLib_FRAGHDRCHKSUM_Types, checksum)
            return core.ECPyECLibDriver(k, m, m, backend, checksum)
        job = {job}
        pickle.dump([job(*call) for call in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)'''
    return pickle.loads(python('-c', script, input=pickle.dumps(calls), text=False,
                               env={'LD_PRELOAD': str(BACKEND), **dict(env)}).stdout)


@pytest.mark.parametrize('checksum, legacy', [('none', '0'), ('inline_crc32', '0'),
                                              ('inline_crc32', '1')])
def test_fragments_equal_those_of_liberasurecode(ec, monkeypatch, checksum, legacy):
    monkeypatch.setenv('LIBERASURECODE_WRITE_LEGACY_CRC', legacy)
    calls = [(ec_type, k, m, checksum, segment(length))
             for ec_type in EC_TYPES for k, m in ((10, 4), (3, 1)) for length in LENGTHS]
    made = through_liberasurecode('lambda *call: stock(*call[:4]).encode(call[4])', calls)
    for (ec_type, k, m, _, data), theirs in zip(calls, made):
        driver = ec.ECDriver(ec_type=ec_type, k=k, m=m, chksum_type=checksum)
        assert driver.encode(data) == theirs
        assert driver.decode(theirs[m:]) == data
        assert driver.reconstruct(theirs[1:k + 1], [0, k + m - 1]) == [theirs[0], theirs[-1]]


def test_segment_info_equals_the_stock_drivers(ec):
    calls = [(ec_type, length, size) for ec_type in EC_TYPES for size in (4096, 1 << 20)
             for length in (*LENGTHS, size + 1, size + 10, 2 * size + 9, 2 * size + 1280, 3 * size)]
    stock = through_liberasurecode(
        'lambda ec_type, *sizes: stock(ec_type, 10, 4).get_segment_info(*sizes)', calls)
    assert [ec.ECDriver(ec_type=ec_type, k=10, m=4).get_segment_info(*sizes)
            for ec_type, *sizes in calls] == stock


@pytest.mark.parametrize('checksum', ['none', 'inline_crc32'])
def test_metadata_equals_the_stock_drivers(ec, checksum):
    driver = ec.ECDriver(ec_type='lacuna_rlnc', k=4, m=2, chksum_type=checksum)
    fragments = driver.encode(segment(1000))
    raw = [driver.get_metadata(fragment) for fragment in fragments]
    stock = ec.ECDriver(ec_type='liberasurecode_rs_vand', k=4, m=2)
    assert raw == [stock.get_metadata(fragment) for fragment in fragments]
    assert driver.get_metadata(fragments[5], 1) == {**stock.get_metadata(fragments[5], 1),
                                                    'backend_id': 'lacuna_rlnc'}
    assert driver.verify_stripe_metadata(raw) == {'status': 0}
    raw[3] = stock.get_metadata(stock.encode(segment(1000))[3])
    assert driver.verify_stripe_metadata(raw)['bad_fragments'] == [3]


@every_type
def test_metadata_is_read_from_an_archive_or_a_bare_header(ec, ec_type):
    driver = ec.ECDriver(ec_type=ec_type, k=4, m=2)
    first, second = driver.encode(segment(4096))[3], driver.encode(segment(99))[3]
    for given, formatted in itertools.product((first + second, first + b'x', first[:80]), (0, 1)):
        assert driver.get_metadata(given, formatted) == driver.get_metadata(first, formatted)
    for damaged in (flipped(first, 500) + second, flipped(first, 4)[:80], first[:-1], first[:79]):
        with pytest.raises((ec.ECInvalidFragmentMetadata, ec.ECBadFragmentChecksum)):
            driver.get_metadata(damaged)


def test_inline_checksums_report_damage_as_the_stock_drivers_do(ec):
    def verdicts(ec_type):
        driver = ec.ECDriver(ec_type=ec_type, k=4, m=2, chksum_type='inline_crc32')
        fragments = driver.encode(segment(1000))
        fragments[1], fragments[5] = flipped(fragments[1], 100), flipped(fragments[5], 100)
        return ([driver.get_metadata(each, 1)['chksum_mismatch'] for each in fragments],
                driver.verify_stripe_metadata([driver.get_metadata(each) for each in fragments]))

    assert verdicts('lacuna_rs') == verdicts('liberasurecode_rs_vand')
    assert verdicts('lacuna_rs')[1]['bad_fragments'] == [1, 5]


@pytest.mark.parametrize('ec_type', ['lacuna_rs', 'liberasurecode_rs_vand'])
def test_habits_of_the_stock_driver_are_kept(ec, ec_type):
    driver = ec.ECDriver(ec_type=ec_type, k=4, m=2, local_parity=2)
    fragments, indexes = driver.encode(segment(1000)), [5, 0, 5]
    assert driver.reconstruct(fragments[1:5], indexes) == [fragments[i] for i in (0, 5, 5)]
    assert indexes == [0, 5, 5]
    assert driver.reconstruct(fragments[1:5], []) == []
    assert driver.ec_lib_reference.hd == 2
    with pytest.raises(ec.ECInvalidFragmentMetadata):
        driver.decode([bytes(len(fragments[0]))] * 3 + fragments[3:], force_metadata_checks=True)


def test_what_later_pyeclibs_pass_is_accepted(ec):
    """PyECLib 1.6 keeps local_parity from its drivers, and 1.8 does not."""
    driver = importlib.import_module('lacuna_ec.driver').lacuna_rs(k=4, m=2, local_parity=2)
    fragments = driver.encode(segment(1000))
    assert driver.reconstruct(fragments[1:5], (5, 0)) == [fragments[5], fragments[0]]


@every_type
def test_any_k_fragments_decode_and_rebuild(ec, ec_type):
    driver, data = ec.ECDriver(ec_type=ec_type, k=6, m=3), segment(100_001)
    fragments = driver.encode(data)
    for lost in itertools.combinations(range(9), 3):
        kept = [fragments[i] for i in reversed(range(9)) if i not in lost]
        assert driver.decode(kept) == data
        assert driver.reconstruct(kept, list(reversed(lost))) == [fragments[i] for i in lost]
        assert driver.fragments_needed([lost[0]], list(lost[1:])) == sorted({*range(9)} - {*lost})


@every_type
def test_fragments_are_close_to_the_ideal_size(ec, ec_type):
    driver = ec.ECDriver(ec_type=ec_type, k=10, m=4)
    sizes = {len(fragment) for fragment in driver.encode(bytes(1 << 20))}
    assert sizes == {driver.get_segment_info(1 << 20, 1 << 20)['fragment_size']}
    assert sizes.pop() * 10 / (1 << 20) <= (1.04 if 'ldpc' in ec_type else 1.002)


def test_ranges_and_the_lesser_methods(ec):
    driver, data = ec.ECDriver(ec_type='lacuna_rs', k=4, m=2), segment(1000)
    fragments = driver.encode(bytearray(data))
    assert driver.decode(map(memoryview, fragments[2:]), [(0, 0), (240, 999)], True) == [
        data[:1], data[240:]]
    assert driver.get_segment_info_byterange([(5, 4100)], 9000, 4096) == {
        (5, 4100): {0: (5, 4095), 1: (0, 4)}}
    assert driver.get_segment_info(5 << 30, 1 << 20)['num_segments'] == 5120
    assert driver.min_parity_fragments_needed() == 1
    assert repr(driver) == "ECDriver(ec_type='lacuna_rs', k=4, m=2)"
    driver.ec_lib_reference.close()
    with pytest.raises(ec.ECBackendInstanceNotAvailable):
        driver.encode(data)


def check_intruder(ec, driver, data, fragments, intruder, place):
    """With spares the right bytes; with exactly k, all of them data or not, those or an error."""
    mixed = [*fragments[:place], intruder, *fragments[place + 1:]]
    assert driver.decode(mixed) == data
    assert driver.decode([intruder, *fragments[:4]]) == data
    assert driver.reconstruct(mixed, [place]) == [fragments[place]]
    for given in (mixed[:4], mixed[2:]):
        try:
            assert driver.decode(given) == data
            assert driver.reconstruct(given, list(range(6))) == fragments
        except ec.ECInsufficientFragments:
            assert intruder in given


@every_type
def test_a_flipped_bit_never_gives_wrong_bytes(ec, ec_type):
    driver, data = ec.ECDriver(ec_type=ec_type, k=4, m=2), segment(200)
    fragments = driver.encode(data)
    for place, at, bit in itertools.product((0, 3, 5), range(len(fragments[0])), range(8)):
        damaged = flipped(fragments[place], at, bit)
        check_intruder(ec, driver, data, fragments, damaged, place)
        if at not in UNCOVERED:
            with pytest.raises((ec.ECInvalidFragmentMetadata, ec.ECBadFragmentChecksum)):
                driver.get_metadata(damaged)


@every_type
def test_damage_that_cancels_out_never_reaches_a_rebuilt_fragment(ec, ec_type):
    """Two errors in one column can leave a decoded block right, and new parity wrong."""
    driver = ec.ECDriver(ec_type=ec_type, k=3, m=3)
    fragments = driver.encode(segment(384))
    for (first, second), error in itertools.product(((1, 2), (1, 3)), range(1, 256)):
        given = [bytearray(each) for each in fragments]
        given[first][80] ^= 1
        given[second][80] ^= error
        for wanted in (0, 1, 4, 5):
            assert driver.reconstruct(given[1:], [wanted]) == [fragments[wanted]]
            with contextlib.suppress(ec.ECInsufficientFragments):
                assert driver.reconstruct(given[1:4], [wanted]) == [fragments[wanted]]


@every_type
def test_damaged_parity_never_reaches_rebuilt_parity(ec, ec_type):
    """LDPC has spare symbols, which new parity may depend on although the data does not."""
    driver = ec.ECDriver(ec_type=ec_type, k=3, m=3)
    fragments = driver.encode(segment(384))
    for parity, wanted in itertools.permutations((3, 4, 5), 2):
        for at in range(80, len(fragments[0]) - 32):
            with pytest.raises(ec.ECInsufficientFragments):
                driver.reconstruct([*fragments[1:3], flipped(fragments[parity], at)], [wanted])


@every_type
def test_a_short_or_foreign_fragment_never_gives_wrong_bytes(ec, ec_type):
    driver, data = ec.ECDriver(ec_type=ec_type, k=4, m=2), segment(511) + b'\0'
    fragments = driver.encode(data)
    strangers = [driver.encode(segment(512, 1)), driver.encode(data[:-1]),
                 ec.ECDriver(ec_type=ec_type, k=4, m=3).encode(data),
                 ec.ECDriver(ec_type=ec_type, k=3, m=3).encode(data[:384]),
                 *(ec.ECDriver(ec_type=other, k=4, m=2).encode(data)
                   for other in (*EC_TYPES, 'liberasurecode_rs_vand') if other != ec_type),
                 *([each[:size] for each in fragments] for size in (0, 1, 79, 80, 111, 112, -1)),
                 [each + b'\0' for each in fragments]]
    for stranger, place in itertools.product(strangers, range(6)):
        check_intruder(ec, driver, data, fragments, stranger[place], place)


def test_two_segments_in_equal_numbers_are_refused(ec):
    driver = ec.ECDriver(ec_type='lacuna_rs', k=2, m=2)
    with pytest.raises(ec.ECInvalidFragmentMetadata, match='different segments'):
        driver.decode(driver.encode(segment(99))[:2] + driver.encode(segment(99, 1))[2:])


def test_swift_is_not_told_to_quarantine_what_may_be_sound(ec):
    driver = ec.ECDriver(ec_type='lacuna_rs', k=4, m=2)
    future = bytearray(driver.encode(segment(99))[0])
    struct.pack_into('=I', future, 55, 2 << 16)
    struct.pack_into('=I', future, 67, zlib.crc32(future[:59]))
    for fragment in (future, ec.ECDriver(ec_type='lacuna_rs', k=5, m=2).encode(b'x')[0],
                     ec.ECDriver(ec_type='liberasurecode_rs_vand', k=4, m=2).encode(b'x')[0]):
        with pytest.raises(ec.ECBackendNotSupported, match='later Lacuna'):
            driver.get_metadata(fragment)


def test_bad_arguments_raise_driver_errors(ec):
    driver = ec.ECDriver(ec_type='lacuna_rs', k=4, m=2)
    fragments = driver.encode(segment(100))
    for method, *arguments in [
            ('encode', 'text'), ('encode', None), ('decode', []), ('decode', None),
            ('decode', fragments[:3]), ('decode', fragments[:1] * 4), ('decode', [*fragments, 7]),
            ('decode', fragments, [(0, 100)]), ('decode', fragments, [(-1, 5)]),
            ('decode', fragments, [(1,)]), ('reconstruct', fragments, [6]),
            ('reconstruct', fragments, [-1]), ('reconstruct', fragments[:3], [5]),
            ('reconstruct', fragments, [0, 1 << 70]), ('reconstruct', fragments, [0, 'text']),
            ('reconstruct', fragments, [1.0]), ('reconstruct', fragments, None),
            ('fragments_needed', [0, 1, 2]), ('fragments_needed', [9]), ('get_metadata', b''),
            ('get_metadata', 'text'), ('verify_stripe_metadata', [b'x'] * 6),
            ('verify_stripe_metadata', []), ('get_segment_info', 10, 0),
            ('get_segment_info', -1, 10), ('get_segment_info', 1 << 40, 1 << 39)]:
        with pytest.raises(ec.ECDriverError, match='lacuna_rs 4[+]2: '):
            getattr(driver, method)(*arguments)


@pytest.mark.parametrize('ec_type, k, m, reason', [
    ('lacuna_rs', 250, 7, 'k[+]m is at most (32|256) with this liberasurecode'),
    ('lacuna_rs', 1 << 40, 1, 'lacuna_rs'),
    ('lacuna_ldpc_triangle', 13, 4, 'use rs'),
    ('lacuna_rlnc', 4, 5, 'use rs')])
def test_an_unsupported_geometry_is_refused_with_the_reason(ec, ec_type, k, m, reason):
    with pytest.raises(ec.ECDriverError, match=reason):
        ec.ECDriver(ec_type=ec_type, k=k, m=m)


def resident_bytes():
    with open('/proc/self/statm') as file:
        return int(file.read().split()[1]) * os.sysconf('SC_PAGESIZE')


def test_threads_share_and_make_drivers_without_leaks(ec):
    shared, data, results = ec.ECDriver(ec_type='lacuna_ldpc_triangle', k=4, m=2), segment(9000), []
    fragments = shared.encode(data)

    def churn():
        for turn in range(400):
            own = ec.ECDriver(ec_type=('lacuna_rs', 'lacuna_rlnc')[turn % 2], k=4, m=2)
            made = own.encode(data)
            assert own.decode(made[2:]) == shared.decode(fragments[turn % 3:][:4]) == data
            assert own.reconstruct(made[2:], [1]) == made[1:2]
            with pytest.raises(ec.ECDriverError):
                own.decode([flipped(made[0], 99), *made[1:4]])
        results.append(True)

    def resident_after_churn():
        threads = [threading.Thread(target=churn) for _ in range(8)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        return resident_bytes()

    settled = resident_after_churn()
    assert resident_after_churn() - settled < 2 << 20  # a leak of one fragment a turn is 7 MiB
    assert len(results) == 16


def test_pyeclib_lists_our_types_beside_its_own():
    script = ('from pyeclib.ec_iface import *; print(*VALID_EC_TYPES); '
              'print(ECDriver(ec_type="liberasurecode_rs_vand", k=3, m=2).encode(b"abcdefg"))')
    stock = python('-S', '-c', f'import sys; sys.path[:] = {sys.path[1:]}; {script}').stdout
    types, fragments = python('-c', script).stdout.splitlines()
    assert types.split() == [*stock.splitlines()[0].split(), *EC_TYPES]
    assert fragments == stock.splitlines()[1]
    assert all(map(load_pyeclib().check_backend_available, EC_TYPES))


def test_the_hook_loads_one_small_module_into_other_programs():
    script = 'import sys; print(*sys.modules)'
    with_hook, without = ({*python(*flags, '-c', script).stdout.split()} for flags in ([], ['-s']))
    assert 'lacuna_ec' in with_hook and with_hook - without <= {'lacuna_ec'}


@pytest.mark.parametrize('removed', ['lacuna_ec', 'lacuna_ec/__init__.py', 'lacuna_ec/hook.py',
                                     'lacuna_ec/driver.py', 'lacuna_ec/header.py',
                                     'lacuna_ec/_coder*'])
def test_a_half_removed_package_breaks_nothing(tmp_path, removed):
    base = shutil.copytree(hook_directory().parents[2], tmp_path / 'python')
    path, = base.glob(f'*/*/*/{removed}')
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    result = python('-c', 'from pyeclib.ec_iface import *; '
                    'print(len(ECDriver(ec_type="liberasurecode_rs_vand", k=3, m=2).encode(b"x")))',
                    base=base)
    assert (result.stdout, result.stderr) == ('5\n', '')


def test_the_node_check_gives_one_answer_on_any_cpu():
    lines = {python('-m', 'lacuna_ec', 'lacuna_rlnc', '5', '3', env=env).stdout
             for env in ({}, {'LACUNA_CPU': 'portable'})}
    assert len(lines) == 1 and lines.pop().startswith('lacuna_rlnc 5+3 works')
    assert 'use rs' in python('-m', 'lacuna_ec', 'lacuna_rlnc', '20', '3', status=2).stderr


def test_the_node_check_misses_the_diskfile_modules_entry(tmp_path):
    base = shutil.copytree(hook_directory().parents[2], tmp_path / 'python')
    entry_points, = base.glob('*/*/*/lacuna_ec.egg-info/entry_points.txt')
    entry_points.unlink()
    assert 'checked.fs' in python('-m', 'lacuna_ec', base=base, status=2).stderr


def test_the_backend_exports_only_its_public_names():
    names = run('nm', '-D', '--defined-only', '--format=just-symbols', BACKEND).stdout.split()
    assert sorted(name.partition('@')[0] for name in names) == [
        'LACUNA_BACKEND_1', 'lacuna_backend_check', 'lacuna_backend_create',
        'lacuna_backend_refusal', 'lacuna_backend_sift', 'liberasurecode_backend_available',
        'liberasurecode_backend_instance_get_by_desc', 'liberasurecode_decode',
        'liberasurecode_instance_create', 'liberasurecode_instance_destroy',
        'liberasurecode_reconstruct_fragment']
    assert '[liblacuna-backend.so.1]' in run('readelf', '-d', BACKEND).stdout


def test_a_liberasurecode_with_another_layout_is_refused(tmp_path):
    (tmp_path / 'release.c').write_text('int liberasurecode_get_version(void) { return 9 << 16; }')
    run('cc', '-shared', '-fPIC', 'release.c', '-o', 'release.so', cwd=tmp_path)
    script = f'''if True:
        import ctypes
        backend = ctypes.CDLL({str(BACKEND)!r})
        backend.lacuna_backend_refusal.restype = ctypes.c_char_p
        print(backend.lacuna_backend_create(0xE0, (ctypes.c_int * 32)(4, 2)),
              backend.lacuna_backend_refusal(0xE0, 4, 2))'''
    output = python('-c', script, env={'LD_PRELOAD': str(tmp_path / 'release.so')}).stdout
    assert output.startswith('-204 ') and 'rebuild it' in output


@every_type
def test_stored_fragments_are_read_and_reproduced(ec, ec_type):
    def without_release(fragments):
        return [each[:63] + each[67:] for each in fragments]

    data = (SOURCE / 'tests/samples/original').read_bytes()
    stored = [(SOURCE / f'tests/samples/backend/{ec_type}.{i}').read_bytes() for i in range(5)]
    driver = ec.ECDriver(ec_type=ec_type, k=3, m=2)
    assert without_release(driver.encode(data)) == without_release(stored)
    for kept in itertools.combinations(stored, 3):
        assert driver.decode(kept) == data
