"""`lacuna symbols` against the vectors of other codecs, against zfec, and on bad input."""
import random
import zlib

import pytest

from harness import SEED, SOURCE, lacuna

pytestmark = pytest.mark.sanitize

OPTIONS = {'m': '--field', 'N1': '--n1', 'seed': '--seed'}


def vector_rows():
    for name in ('rs-spec', 'rs-rizzo', 'ldpc-staircase', 'ldpc-triangle', 'rlnc'):
        lines = (SOURCE / f'tests/vectors/{name}.tsv').read_text().splitlines()
        rows = [line.split('\t') for line in lines if not line.startswith('#')]
        assert rows
        yield from (pytest.param(row, id='-'.join(row[:4])) for row in rows)


def vector_source(size):
    state, source = 1, bytearray()
    for _ in range(size):
        state = (state * 1103515245 + 12345) % 2**32
        source.append(state >> 16 & 255)
    return bytes(source)


def symbols(code, k, n, size, *options, source, **settings):
    return lacuna('symbols', '--code', code, '-k', k, '-n', n, '--symbol-size', size, *options,
                  input=source, text=False, **settings)


@pytest.mark.parametrize('row', vector_rows())
def test_vector(row):
    k, n, size = map(int, row[2:5])
    settings = dict(setting.split('=') for setting in row[1].split(','))
    options = [f'{OPTIONS[name]}={value}' for name, value in settings.items() if name != 'window']
    repair = symbols(row[0].replace('rs-spec', 'rs'), k, n, size, *options,
                     source=vector_source(k * size)).stdout
    assert len(repair) == (n - k) * size
    assert [repair[:size].hex(), repair[-size:].hex(), f'{zlib.crc32(repair):08x}'] == row[5:8]


@pytest.mark.parametrize('k, n', [(1, 2), (3, 10), (10, 14), (100, 256), (255, 256)])
def test_zfec_decodes_our_symbols(k, n):
    zfec = pytest.importorskip('zfec')
    chance = random.Random(SEED)
    source = chance.randbytes(k * 333)
    block = source + symbols('rs-rizzo', k, n, 333, source=source).stdout
    esis = [n - 1, *chance.sample(range(n - 1), k - 1)]
    decoded = zfec.Decoder(k, n).decode([block[esi * 333:][:333] for esi in esis], esis)
    assert b''.join(decoded) == source


@pytest.mark.parametrize('code', ['rs', 'ldpc-staircase', 'rlnc'])
def test_a_block_without_repair_symbols_gives_nothing(code):
    assert symbols(code, 4, 4, 2, source=bytes(8)).stdout == b''


def test_a_useless_ldpc_block_is_encoded_with_a_warning():
    result = symbols('ldpc-triangle', 10, 13, 1, source=bytes(10))
    assert len(result.stdout) == 3 and b'raise n' in result.stderr


@pytest.mark.parametrize('arguments, size, cause', [
    (('rs', 4, 6, 16), 63, 'has 63 bytes'),
    (('rs', 4, 6, 16), 65, 'more than the 64 bytes'),
    (('rs', 4, 3, 16), 64, 'n at least k'),
    (('rs', 0, 3, 16), 0, '-k takes a number'),
    (('rs', 4, 256, 16), 64, 'wider field'),
    (('rs-rizzo', 4, 257, 16), 64, 'wider field'),
    (('rs', 4, 6, 16, '--field', 3), 64, 'whole elements'),
    (('rs', 4, 6, 16, '--field', 1), 64, '2 to 16 bits'),
    (('rs', 4, 6, 16, '--seed', 3), 64, 'neither N1 nor a seed'),
    (('rs', 200, 255, '1G'), 0, 'at most 4 GiB'),
    (('ldpc-staircase', 10, 12, 1), 10, 'at least N1'),
    (('ldpc-staircase', 10, 20, 1, '--seed', 0), 10, 'seed must be'),
    (('ldpc-triangle', 10, 20, 1, '--seed', 2**31 - 1), 10, 'seed must be'),
    (('ldpc-triangle', 10, 2**20 + 1, 1), 10, 'at most 1048576'),
    (('rlnc', 4, 6, 16, '--field', 4), 64, '1 or 8 bits'),
    (('raptor', 4, 6, 16), 64, 'no code is called'),
])
def test_bad_input_is_refused_with_its_cause(arguments, size, cause):
    result = symbols(*arguments, source=bytes(size), status=2)
    assert cause.encode() in result.stderr and result.stdout == b''


def test_missing_options_show_the_usage():
    assert 'usage: lacuna symbols' in lacuna('symbols', '-k', 4, status=2).stderr
