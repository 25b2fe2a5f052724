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


def need(program):
    if not shutil.which(program):
        pytest.skip(f'{program} is not installed')
    return program


def test_exactly_the_public_api_is_exported():
    names = {f'lacuna_{group}{name}' for group in EXPORTS for name in EXPORTS[group].split()}
    table = run('nm', '--dynamic', '--defined-only', LIBRARY).stdout.splitlines()
    assert {line.split()[-1] for line in table} == {'LACUNA_1', *(f'{n}@@LACUNA_1' for n in names)}
    declared = ''.join((INCLUDE / 'lacuna' / header).read_text() for header in HEADERS)
    assert set(re.findall(r'\b(lacuna_\w+)\(', declared)) == names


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
