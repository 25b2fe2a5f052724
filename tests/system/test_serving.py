"""The stock ec_types as Lacuna serves them, beside the real backends."""
import itertools
import os
import random
import struct
import sys
import zlib

import pytest

from backend_fixtures import (SERVED, flipped, hook_directory, is_stamped, load_pyeclib,
                              without_stamps)
from harness import BUILD, SEED, SOURCE, run

BACKEND = BUILD / '.libs/liblacuna-backend.so'
SAMPLES = SOURCE / 'tests/samples'
DEFAULT = 'liberasurecode_rs_vand'
every_type = pytest.mark.parametrize('ec_type', SERVED)


@pytest.fixture(scope='module')
def ec():
    return load_pyeclib()


@pytest.fixture
def driver(ec, monkeypatch):
    def make(ec_type, k, m, served=True, **options):
        monkeypatch.setenv('LACUNA_SERVE', ec_type if served else '')
        return ec.ECDriver(ec_type=ec_type, k=k, m=m, **options)
    return make


def real_types():
    """isa_l_rs_vand_inv needs liberasurecode 1.7. Before that, its stored sample stands for it."""
    ec = load_pyeclib()
    missing = [each for each in SERVED
               if each not in ec.VALID_EC_TYPES and each in ec.PyECLib_EC_Types.__members__
               and each != 'isa_l_rs_vand_inv']
    if missing:
        pytest.skip(f'PyECLib lacks {missing}; install the Debian packages libisal2, libjerasure2')
    return [each for each in SERVED if each in ec.VALID_EC_TYPES]


def segment(length, salt=0):
    return random.Random(SEED + salt).randbytes(length)


def plain(fragments):
    return [without_stamps(each) for each in fragments]


def with_header(fragment, at, layout, value):
    """The fragment with one field of its header changed, as a writer would have."""
    copy = bytearray(fragment)
    struct.pack_into(layout, copy, at, value)
    struct.pack_into('=I', copy, 67, zlib.crc32(copy[:59]))
    return bytes(copy)


def python(script, *arguments, **environment):
    hook_directory()
    inherited = {name: value for name, value in os.environ.items() if name != 'LACUNA_SERVE'}
    return run(*arguments, sys.executable, '-c', script, status=None,
               env={**inherited, 'PYTHONUSERBASE': str(BUILD / 'python'), **environment})


def test_every_geometry_equals_the_real_backend(ec, driver):
    choose = random.Random(SEED)
    for ec_type, width in itertools.product(real_types(), range(2, 33)):
        for m in range(1, width):
            ours, stock = (driver(ec_type, width - m, m, served) for served in (True, False))
            data = choose.randbytes(choose.randrange(1, 40 * width))
            fragments, expected = ours.encode(data), stock.encode(data)
            assert plain(fragments) == expected, (ec_type, width - m, m)

            kept = choose.sample(range(width), width - m)
            try:
                decoded = stock.decode([fragments[i] for i in kept])
            except ec.ECDriverError:
                assert ec_type == 'isa_l_rs_vand' and m > 3
                continue
            assert decoded == ours.decode(expected[i] for i in kept) == data
            assert ours.reconstruct((fragments[i] for i in kept), range(width)) == fragments


@pytest.mark.parametrize('checksum, legacy', [('none', '0'), ('inline_crc32', '0'),
                                              ('inline_crc32', '1')])
def test_lengths_sizes_and_metadata_equal_the_real_backends(driver, monkeypatch, checksum, legacy):
    monkeypatch.setenv('LIBERASURECODE_WRITE_LEGACY_CRC', legacy)
    for ec_type in real_types():
        ours, stock = (driver(ec_type, 10, 4, served, chksum_type=checksum)
                       for served in (True, False))
        assert (ours.ec_type, repr(ours)) == (stock.ec_type, repr(stock))
        for length in (*range(45), 1279, 1281, 4096 + 19, 8192 + 21, 65537, (1 << 20) + 70_001):
            data = segment(length)
            fragments, expected = ours.encode(data), stock.encode(data)
            assert [each[:25] + each[53:67] + each[71:] for each in fragments] == [
                each[:25] + each[53:67] + each[71:] for each in expected]
            assert ours.get_segment_info(length, 4096) == stock.get_segment_info(length, 4096)
            assert ours.decode(fragments[4:]) == data
            assert ours.reconstruct(expected[2:12], [0, 13]) == [expected[0], expected[13]]
            assert ours.reconstruct(fragments[2:12], [0, 13]) == [fragments[0], fragments[13]]
            assert stock.decode(fragments[:10], force_metadata_checks=True) == data
            for each in (fragments[11], expected[11]):
                assert ours.get_metadata(each, 1) == stock.get_metadata(each, 1)
        metadata = [stock.get_metadata(each) for each in fragments]
        assert [each.verify_stripe_metadata(metadata) for each in (ours, stock)] == [
            {'status': 0}] * 2


@every_type
def test_stored_fragments_are_read_and_reproduced(driver, ec_type):
    def without_release(fragments):
        return [each[:63] + each[67:] for each in fragments]

    data = (SAMPLES / 'original').read_bytes()[:301]
    stored = [(SAMPLES / f'served/{ec_type}.{i}').read_bytes() for i in range(6)]
    ours = driver(ec_type, 3, 3)
    assert without_release(ours.encode(data)) == without_release(stored)
    for kept in itertools.combinations(stored, 3):
        assert ours.decode(kept) == ours.decode(plain(kept)) == data


def test_a_singular_loss_is_an_error_unless_a_spare_gets_around_it(ec, driver):
    real_types()
    ours, stock = (driver('isa_l_rs_vand', 10, 5, served) for served in (True, False))
    data, singular = segment(1000), 0
    fragments = ours.encode(data)
    for kept in itertools.combinations(fragments, 10):
        try:
            stock.decode(kept)
        except ec.ECDriverError:
            singular += 1
            spare = next(each for each in reversed(fragments) if each not in kept)
            for form in (list, plain):
                with pytest.raises(ec.ECInsufficientFragments, match='singular'):
                    ours.decode(form(kept))
                assert ours.decode(form([*kept, spare])) == data
        else:
            assert ours.decode(kept) == data
    assert singular > 0


@every_type
def test_a_flipped_bit_never_gives_wrong_bytes(ec, driver, ec_type):
    ours, data = driver(ec_type, 4, 2), segment(60)
    fragments = ours.encode(data)
    uncovered = {*range(63, 67), *range(71, 80)}
    for place, at, bit in itertools.product((1, 4), range(len(fragments[0])), range(8)):
        given = list(fragments)
        given[place] = flipped(given[place], at, bit)
        assert ours.decode(given[1:]) == data
        assert ours.reconstruct(given[1:], [0]) + ours.reconstruct(given[:5], [5]) == [
            fragments[0], fragments[5]]
        if at in uncovered:
            continue
        for call in (lambda: ours.decode(given[1:5]), lambda: ours.reconstruct(given[1:5], [0]),
                     lambda: ours.reconstruct(given[1:5], [5])):
            with pytest.raises(ec.ECInsufficientFragments):
                call()
        with pytest.raises((ec.ECInvalidFragmentMetadata, ec.ECBadFragmentChecksum)):
            ours.get_metadata(given[place])


@pytest.mark.parametrize('ec_type', [DEFAULT, 'isa_l_rs_cauchy'])
def test_one_stamp_vouches_for_the_fragments_that_have_none(ec, driver, ec_type):
    """Stock reconstructors leave such mixtures. The same damage in two must not cancel out."""
    ours, data = driver(ec_type, 3, 3), segment(90)
    fragments = ours.encode(data)
    for stamped in itertools.product((False, True), repeat=6):
        mixed = [each if keep else without_stamps(each) for each, keep in zip(fragments, stamped)]
        for kept in itertools.combinations(range(6), 3):
            given = [mixed[i] for i in kept]
            if not any(map(is_stamped, given)):
                continue
            assert ours.decode(given) == data and ours.reconstruct(given, range(6)) == fragments
            spare = mixed[min({*range(6)} - {*kept})]
            for damaged in ([0], [1], [2], [0, 1], [1, 2]):
                bad = [flipped(each, 85) if i in damaged else each for i, each in enumerate(given)]
                for wanted in range(6):
                    try:
                        assert ours.reconstruct(bad, [wanted]) == [fragments[wanted]]
                    except (ec.ECInsufficientFragments, ec.ECBadFragmentChecksum):
                        pass
                assert len(damaged) > 1 or ours.decode([*bad, spare]) == data


def test_fragments_without_checksums_are_checked_against_the_spares(ec, driver):
    ours, data = driver(DEFAULT, 4, 3), segment(400)
    fragments = plain(ours.encode(data))
    assert ours.decode(fragments + fragments) == data
    assert ours.reconstruct(fragments[1:], [0]) == fragments[:1]
    for place in range(7):
        others, bad = fragments[:place] + fragments[place + 1:], flipped(fragments[place], 99)
        assert ours.decode([bad, *others]) == data
        assert ours.reconstruct([bad, *others], [place]) == [fragments[place]]
        for given in ([bad, *others[:4]], [bad, *others[:5]], [fragments[place], bad, *others[:3]]):
            with pytest.raises(ec.ECBadFragmentChecksum):
                ours.decode(given)
            with pytest.raises(ec.ECBadFragmentChecksum):
                ours.reconstruct(given, [0])


def test_a_fragment_rebuilt_from_damage_does_not_outvote_a_sound_one(ec, driver):
    ours = driver(DEFAULT, 4, 2)
    fragments = plain(ours.encode(segment(400)))
    fragments[1] = flipped(fragments[1], 99)
    fragments[:1] = ours.reconstruct(fragments[1:5], [0])
    assert not is_stamped(fragments[0])
    with pytest.raises(ec.ECBadFragmentChecksum):
        ours.decode(fragments)


def test_an_inline_crc_sets_a_fragment_aside(ec, driver):
    data = segment(400)
    fragments = driver(DEFAULT, 4, 2, served=False, chksum_type='inline_crc32').encode(data)
    fragments[0] = flipped(fragments[0], 99)
    assert driver(DEFAULT, 4, 2).decode(fragments[:5]) == data
    with pytest.raises(ec.ECInsufficientFragments):
        driver(DEFAULT, 4, 2).decode(fragments[:4])


def test_another_segment_or_geometry_is_set_aside(ec, driver):
    ours, data = driver(DEFAULT, 4, 2), segment(400)
    fragments = ours.encode(data)
    for stranger in (ours.encode(segment(400, 1)), driver(DEFAULT, 4, 3).encode(data),
                     plain(driver('isa_l_rs_cauchy', 4, 2).encode(data))):
        assert ours.decode([stranger[0], *fragments[1:5]]) == data
        with pytest.raises(ec.ECInsufficientFragments):
            ours.decode([stranger[0], *fragments[1:4]])


def test_what_the_stock_backends_read_is_still_read(driver):
    """A header from before liberasurecode 1.2, another backend_version, and a later stamp."""
    ours, data = driver(DEFAULT, 4, 2), segment(400)
    stamped = ours.encode(data)[2:]
    for fragments in (
            [each[:63] + struct.pack('=II', 0x010100, 0) + each[71:] for each in plain(stamped)],
            [with_header(each, 55, '=I', 0x000900) for each in plain(stamped)],
            [with_header(each, 28, '20s', b'\2' + 19 * b'?') for each in stamped]):
        assert ours.decode(fragments) == data
        assert ours.get_metadata(fragments[0], 1)['index'] == 2


@pytest.mark.parametrize('ec_type', [DEFAULT, 'lacuna_rs'])
def test_the_other_byte_order_is_no_reason_to_quarantine(ec, driver, ec_type):
    """liberasurecode reads the metadata of such a fragment, but does not decode it."""
    def swapped(fragment):
        meta = struct.pack('>IIIQB32sBBI', *struct.unpack_from('<IIIQB32sBBI', fragment))
        magic, release = struct.unpack_from('<II', fragment, 59)
        return meta + struct.pack('>III', magic, release, zlib.crc32(meta)) + fragment[71:]

    if sys.byteorder != 'little':
        pytest.skip('the test makes big-endian headers')
    ours, stock = driver(ec_type, 2, 1), driver(DEFAULT, 2, 1, served=False)
    fragments = [swapped(each) for each in ours.encode(segment(100))]
    # liberasurecode swaps the one byte of the checksum's type as if it were four.
    assert ours.get_metadata(fragments[2], 1) == {**stock.get_metadata(fragments[2], 1),
                                                  'backend_id': ec_type, 'chksum_type': 'none'}
    for at in (4, 90):
        with pytest.raises((ec.ECInvalidFragmentMetadata, ec.ECBadFragmentChecksum)):
            ours.get_metadata(flipped(fragments[2], at))
    with pytest.raises(ec.ECDriverError):
        stock.decode(fragments)
    with pytest.raises(ec.ECInsufficientFragments, match='byte order'):
        ours.decode(fragments)


# Each of these prints whether liberasurecode_rs_vand wrote a stamp.
THROUGH_PYECLIB = f'''from pyeclib.ec_iface import ECDriver
print(ECDriver(ec_type="{DEFAULT}", k=2, m=1).encode(b"x")[0][25:28] == b"LCN")'''
THROUGH_C = '''import pyeclib_c
print(pyeclib_c.encode(pyeclib_c.init(2, 1, 6, 1), b"x")[0][25:28] == b"LCN")'''


@pytest.mark.parametrize('variable, conf, answer', [
    (None, None, 'False'),
    ('isa_l_rs_vand', None, 'False'),
    (f' isa_l_rs_vand,{DEFAULT.upper()} lacuna_rs', None, 'True'),
    (None, f'[other]\nserve = {DEFAULT}\n[lacuna]\n# serve = {DEFAULT}\n', 'False'),
    (None, f'[a]\nb = {"c" * 500}\r\n[lacuna]\r\nServe: isa_l_rs_vand,\r\n  {DEFAULT}\r\n', 'True'),
    (None, f'[a]\n  b = c\n  [ lacuna ]\n  # {"a: b " * 99}\n  serve = {DEFAULT}\n  [d]\n', 'True'),
    (None, f'[lacuna]\rserve = {DEFAULT}\rserve =\r#{"-" * 198}serve = {DEFAULT}\r', 'False'),
    (None, f'[lacuna] serve = {DEFAULT}\n', 'True'),
    (None, f'[lacuna] # serve = {DEFAULT}\n', 'False'),
    ('', f'[lacuna]\nserve = {DEFAULT}\n', 'False'),
    (None, f'[lacuna]\nisa-l = {DEFAULT}\n', ''),
    (f'{DEFAULT}, isa-l', None, '')])
def test_nothing_is_served_unless_it_is_named(tmp_path, variable, conf, answer):
    environment = {} if variable is None else {'LACUNA_SERVE': variable}
    (tmp_path / 'swift').mkdir()
    if conf:
        (tmp_path / 'swift/swift.conf').write_text(conf)
    with_etc = ('unshare', '-rm', 'sh', '-c', 'mount -t overlay -o "lowerdir=$0:/etc" etc /etc && '
                'exec "$@"', tmp_path)
    if run(*with_etc, 'true', status=None).returncode != 0:
        pytest.skip('this user cannot have an /etc of its own')

    in_python = python(THROUGH_PYECLIB, *with_etc, **environment)
    in_c = python(THROUGH_C, *with_etc, LD_PRELOAD=str(BACKEND), **environment)
    assert in_python.stdout.strip() == in_c.stdout.strip() == answer
    assert answer or "cannot serve 'isa-l" in in_python.stderr


def test_a_served_type_needs_no_library_of_its_own():
    script = '''if True:
        import sys
        from swift.common import storage_policy
        from lacuna_ec.__main__ import main
        def policy(size):
            return storage_policy.ECStoragePolicy(0, 'p', ec_type='isa_l_rs_vand_inv', ec_ndata=4,
                                                  ec_nparity=2, ec_segment_size=size)
        print(policy(1000).fragment_size)
        sys.argv[1:] = ['isa_l_rs_vand_inv']
        main()
        policy(2 << 30)'''
    result = python(script, LACUNA_SERVE='isa_l_rs_vand_inv')
    assert result.stdout.startswith('330\n') and 'served by Lacuna' in result.stdout
    assert 'takes at most 1073741824' in result.stderr


def test_a_preloaded_c_program_is_served_the_same_fragments(driver):
    """PyECLib's own C module stands for any caller of liberasurecode."""
    script = '''if True:
        import pyeclib_c as c
        data = bytes(range(251))
        for backend in (6, 4, 7, 9, 1):
            for crc in (0, 1):
                handle = c.init(4, 2, backend, 2, crc)
                made = c.encode(handle, data)
                size, bad = len(made[0]), made[0][:-1] + bytes([made[0][-1] ^ 1])
                assert c.decode(handle, [bad, *made[1:5]], size, None, True) == data
                assert c.reconstruct(handle, [bad, *made[1:5]], size, 5) == made[5]
                assert c.check_metadata(handle, [c.get_metadata(handle, each, 0)
                                                 for each in made]) == {'status': 0}
                try:
                    print(c.decode(handle, [bad, *made[1:4]], size, None, False))
                except Exception:
                    print(b''.join(made).hex())'''
    result = python(script, LD_PRELOAD=str(BACKEND), LACUNA_SERVE=','.join(SERVED))
    assert result.stdout.split() == [
        b''.join(driver(ec_type, 4, 2, chksum_type=checksum).encode(bytes(range(251)))).hex()
        for ec_type in SERVED for checksum in ('none', 'inline_crc32')], result.stderr


def test_another_word_size_is_left_to_the_stock_backend():
    real_types()
    script = f'''if True:
        import ctypes
        backend = ctypes.CDLL({str(BACKEND)!r})
        for w in (0, 16, 8, 32):
            desc = backend.liberasurecode_instance_create(1, (ctypes.c_int * 32)(4, 2, w))
            print(desc > 0, backend.lacuna_backend_check(desc, b"", 0))'''
    result = python(script, LD_PRELOAD=str(BACKEND), LACUNA_SERVE='jerasure_rs_vand')
    assert result.stdout.splitlines() == ['True -207'] * 2 + ['True -204'] * 2, result.stderr
