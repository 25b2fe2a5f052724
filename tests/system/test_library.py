"""liblacuna as a programmer meets it: headers, exports, examples, CPU levels, other machines."""
import ctypes
import os
import random
import re
import shutil

import pytest

from harness import BUILD, SEED, SOURCE, run

LIBRARY = BUILD / '.libs/liblacuna.so'
INCLUDE = SOURCE / 'plugin/include'
HEADERS = ('block.h', 'code.h', 'object.h', 'rlnc.h', 'stripe.h', 'wire.h')

# Programs depend on each of these. The list may grow, but never shrink.
EXPORTS = {
    '': 'cpu',
    'code_': 'from_name name',
    'params_': 'refusal warning',
    'codec_': 'encode encode_one free new',
    'decoder_': 'add free new solve',
    'oti_': 'block blocks parse parse_fdt refusal set_rate write write_fdt',
    'payload_id_': 'parse write',
    'object_': 'packet_size',
    'object_encoder_': 'free new packets write',
    'object_decoder_': 'add free new read',
    'rlnc_': 'add_source free new offset parse rank receive refusal send_recoded send_seeded '
             'send_systematic slide source write',
    'stripe_': 'decode encode free granule new oti parity_size refusal',
}
ADDED_IN_1_1 = {
    '': 'version',
    'oti_': 'parse_fdt_refusal parse_refusal set_min_repair warning',
    'payload_id_': 'parse_refusal',
    'object_encoder_': 'forget',
    'object_decoder_': 'block defer memory missing new_limited progress refusal solve work',
    'rlnc_': 'acknowledge parse_refusal report seen',
}
ADDED_IN_1_2 = {
    'codec_': 'decode_part encode_part',
    'stripe_': 'new_stock',
}


def need(program):
    if not shutil.which(program):
        pytest.skip(f'{program} is not installed')
    return program


def test_exactly_the_public_api_is_exported():
    nodes = {'LACUNA_1': EXPORTS, 'LACUNA_1.1': ADDED_IN_1_1, 'LACUNA_1.2': ADDED_IN_1_2}
    names = {f'lacuna_{group}{name}': node for node, groups in nodes.items()
             for group in groups for name in groups[group].split()}
    table = run('nm', '--dynamic', '--defined-only', LIBRARY).stdout.splitlines()
    assert {line.split()[-1] for line in table} == {*nodes, *map('@@'.join, names.items())}
    declared = ''.join((INCLUDE / 'lacuna' / header).read_text() for header in HEADERS)
    assert set(re.findall(r'\b(lacuna_\w+)\(', declared)) == set(names)


def compiled(program, name, headers, *libraries):
    compiler = need('c++' if name.endswith('.cc') else 'cc')
    run(compiler, '-D_GNU_SOURCE', '-Wall', '-Wextra', '-Werror', '-I', headers, '-o', program,
        SOURCE / 'tests/library' / name, LIBRARY, f'-Wl,-rpath,{LIBRARY.parent}', *libraries)
    return program


def test_a_program_of_the_first_release_runs_and_sees_the_same_layouts(tmp_path):
    old = run(compiled(tmp_path / 'old', 'first_release.c', SOURCE / 'tests/library/1.0')).stdout
    assert 'oti.rizzo: 1 at ' in old
    assert run(compiled(tmp_path / 'new', 'first_release.c', INCLUDE)).stdout == old


def test_the_headers_the_library_and_the_package_have_one_version():
    config = (BUILD / 'config.h').read_text()
    major, minor, patch = re.search(r'PACKAGE_VERSION "(\d+)\.(\d+)\.(\d+)', config).groups()
    number = ctypes.CDLL(str(LIBRARY)).lacuna_version()
    run(need('cc'), '-x', 'c', '-fsyntax-only', '-I', INCLUDE, '-', input=f"""
        #include <lacuna/code.h>
        #if LACUNA_VERSION != {number} || {number} != LACUNA_MAKE_VERSION({major}, {minor}, {patch})
        #error
        #endif
        """)


@pytest.fixture(scope='module')
def norm_peer(tmp_path_factory):
    if not os.path.exists('/usr/include/normApi.h'):
        pytest.skip('libnorm-dev is not installed')
    return compiled(tmp_path_factory.mktemp('norm') / 'peer', 'norm_peer.cc', INCLUDE, '-lnorm')


@pytest.mark.parametrize('fec_id, length, size, k, parity', [
    (5, 6400, 100, 16, 4),  # only full blocks
    (5, 7777, 100, 16, 4),  # short blocks of two sizes, and a short symbol
    (5, 250, 100, 200, 55),
    (5, 33, 100, 64, 16),  # less than a symbol
    (2, 7777, 100, 16, 4),
    (129, 7777, 100, 16, 20),
    (2, 7777, 64, 300, 8),  # GF(2^16)
    (2, 34, 64, 300, 8),
])
def test_we_match_and_decode_what_norm_sends(norm_peer, fec_id, length, size, k, parity):
    result = run(norm_peer, fec_id, length, size, k, parity, status=None)
    if result.returncode == 77:
        pytest.skip('no network namespace can be made')
    assert result.returncode == 0, result.stderr


def test_the_library_has_its_soname_and_never_prints_or_exits():
    assert 'soname: [liblacuna.so.1]' in run('readelf', '--dynamic', LIBRARY).stdout
    imported = run('nm', '--dynamic', '--undefined-only', LIBRARY).stdout
    assert 'malloc' in imported
    assert not re.search(r' _*(abort|assert_fail|exit|f?printf|f?puts|perror|f?write)(_chk)?@',
                         imported)


@pytest.mark.parametrize('header', HEADERS)
@pytest.mark.parametrize('compiler, language, standard', [('cc', 'c', 'c99'),
                                                          ('c++', 'c++', 'c++11')])
def test_a_header_compiles_alone(header, compiler, language, standard):
    run(need(compiler), '-x', language, f'-std={standard}', '-pedantic', '-Wall', '-Wextra',
        '-Werror', '-fsyntax-only', '-I', INCLUDE, '-', input=f'#include <lacuna/{header}>\n' * 2)


@pytest.mark.sanitize
@pytest.mark.parametrize('name, output', [
    ('block', 'recovered symbol 400'),
    ('object', 'The receiver needs the OTI, and then enough packets of each block.'),
    ('rlnc', 'relays need not decode'),
    ('stripe', 'any four will do'),
])
def test_example(name, output):
    assert '#include "' not in (SOURCE / f'examples/{name}.c').read_text()
    assert run(BUILD / 'examples' / name).stdout == output + '\n'


@pytest.fixture(scope='module')
def levels():
    """Checks every kernel that this CPU has, and names them, slowest first."""
    environment = {name: value for name, value in os.environ.items() if name != 'LACUNA_CPU'}
    report = run(BUILD / 'tests/unit/check_kernels', env=environment).stdout
    supported = re.findall(r'(\w+): ok', report)
    assert supported[0] == 'portable' and f'chosen: {supported[-1]}\n' in report
    return supported


@pytest.mark.sanitize
def test_every_cpu_level_gives_the_same_bytes(levels):
    for level in levels:
        run(BUILD / 'tests/unit/test_vectors', env={**os.environ, 'LACUNA_CPU': level})


def test_lacuna_cpu_forces_a_level(levels):
    script = (f'import ctypes; f = ctypes.CDLL({str(LIBRARY)!r}).lacuna_cpu; '
              'f.restype = ctypes.c_char_p; print(f().decode())')
    for asked, chosen in (*zip(levels, levels), ('nonsense', levels[-1])):
        result = run('/usr/bin/python3', '-c', script, env={'LACUNA_CPU': asked.upper()})
        assert result.stdout == chosen + '\n'


def test_neon_kernels_under_emulation(tmp_path):
    run(need('aarch64-linux-gnu-gcc'), '-std=c11', '-D_GNU_SOURCE', '-O2', '-static', '-Wall',
        '-Wextra', '-Werror', '-I', SOURCE, '-I', INCLUDE, '-o', tmp_path / 'check',
        SOURCE / 'tests/unit/check_kernels.c', *(SOURCE / 'plugin/gf').glob('*.c'))
    report = run(need('qemu-aarch64'), tmp_path / 'check', env={'PATH': os.environ['PATH']}).stdout
    assert 'neon: ok\nchosen: neon\n' in report


def test_the_search_finds_the_frozen_seeds():
    """Up to k=8 here; `make soak` compares the whole table."""
    found = run(BUILD / 'plugin/stripe/search', 8).stdout.split('};\n')[:-1]
    frozen = (SOURCE / 'plugin/stripe/seeds.c').read_text()
    assert len(found) == 3 and all('[ 8]' in table and table in frozen for table in found)


@pytest.mark.parametrize('k, n', [(1, 2), (3, 10), (10, 14), (100, 256), (255, 256)])
def test_we_decode_zfecs_symbols(k, n):
    zfec = pytest.importorskip('zfec')
    library, chance, size, rs_rizzo = ctypes.CDLL(str(LIBRARY)), random.Random(SEED), 333, 5
    symbols = zfec.Encoder(k, n).encode([chance.randbytes(size) for _ in range(k)])
    kept = {n - 1, *chance.sample(range(n - 1), k - 1)}
    rebuilt = [ctypes.create_string_buffer(size) for _ in range(n)]
    present = (ctypes.c_char_p * n)(*(symbols[i] if i in kept else None for i in range(n)))
    wanted = (ctypes.c_void_p * n)(*map(ctypes.addressof, rebuilt))
    stripe = ctypes.c_void_p()
    assert library.lacuna_stripe_new(ctypes.byref(stripe), rs_rizzo, k, n - k) == 0
    assert library.lacuna_stripe_decode(stripe, present, wanted, ctypes.c_size_t(size)) == 0
    library.lacuna_stripe_free(stripe)
    assert [symbol.raw for symbol in rebuilt] == list(symbols)
