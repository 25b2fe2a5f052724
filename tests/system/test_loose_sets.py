"""Loose fragments as sets: verdicts, salvage, and a directory for each fragment."""
import json
import os
import random
import re
import shutil
from pathlib import Path

import pytest

from harness import SEED, lacuna

pytestmark = pytest.mark.sanitize
SYMBOL, MIB = 32768, 1 << 20
DISKS = [f'disk{number}' for number in range(6)]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def encode(*directories, size=MIB, name='file'):
    data = random.Random(f'{SEED} {name}').randbytes(size)
    Path(name).write_bytes(data)
    lacuna('encode', name, *directories)
    return data, [Path(directories[i % len(directories)], f'{name}.{i}.lacuna') for i in range(6)]


def spoil(path, stripe):
    with path.open('r+b') as file:
        file.seek(128 + stripe * (SYMBOL + 8) + 100)
        file.write(b'damage')


def gaps_of(result):
    return [(int(start), end) for start, end in
            re.findall(r'gap: bytes (\d+) to (\d+|the end)', os.fsdecode(result.stderr))]


@pytest.mark.parametrize('command', ['verify', 'inspect'])
@pytest.mark.parametrize('left, status', [(6, 0), (5, 1), (4, 1), (3, 3), (1, 3)])
def test_a_set_is_judged_by_the_fragments_that_are_left(command, left, status):
    for path in encode('set')[1][left:]:
        path.unlink()
    assert f'{left} of 6 fragments are intact' in lacuna(command, 'set', status=status).stdout


@pytest.mark.parametrize('command', ['verify', 'inspect'])
def test_a_set_is_judged_stripe_by_stripe(command):
    _, paths = encode('set')
    for stripe, path in enumerate(paths):
        spoil(path, stripe)
    lacuna(command, *paths, status=1)
    spoil(paths[0], 5)
    spoil(paths[1], 5)
    lacuna(command, *paths, status=3)


@pytest.mark.parametrize('command', ['verify', 'inspect'])
def test_each_of_several_sets_gets_its_verdict(command):
    paths = {name: encode('sets', size=1000, name=name)[1] for name in 'abc'}
    assert lacuna(command, 'sets').stdout.count('the set is whole') == 3
    for path in paths['b'][:1] + paths['c'][:3]:
        path.unlink()
    result = lacuna(command, 'sets', status=3)
    assert sorted(re.findall(r'sets/(\w)\S+: (\d) of 6', result.stdout)) == [
        ('a', '6'), ('b', '5'), ('c', '3')]
    assert 'left out' not in result.stderr


def test_inspect_gives_the_verdict_in_json_but_not_for_one_file_alone():
    _, paths = encode('set')
    entries = json.loads(lacuna('inspect', '--json', *paths[:3], status=3).stdout)
    assert [entry['set'] for entry in entries] == [{'status': 'lost', 'intact_fragments': 3}] * 3
    assert 'not judged' in lacuna('inspect', paths[0]).stdout
    lacuna('verify', paths[0], status=3)


def test_verify_takes_parity_files_and_fragments_together():
    _, paths = encode('set')
    lacuna('protect', 'file', '-o', 'parity')
    lacuna('encode', 'parity', 'set')
    assert len(lacuna('verify', 'parity', 'set').stdout.splitlines()) == 3
    assert 'is a fragment' in lacuna('repair', 'set/parity.0.lacuna', status=2).stderr
    paths[0].unlink()
    lacuna('verify', 'set', 'parity', status=1)


@pytest.mark.parametrize('output', ['out', '-'])
@pytest.mark.parametrize('stripe', [0, 3, 7])
def test_salvage_loses_only_the_symbols_that_are_gone(stripe, output):
    data, paths = encode('set')
    for index in 0, 2, 3:
        spoil(paths[index], stripe)
    lacuna('decode', 'set', '-o', 'out', status=3)
    assert not Path('out').exists()

    result = lacuna('decode', 'set', '-o', output, '--salvage', status=3, text=False)
    start = 4 * stripe * SYMBOL
    gaps = [(start, start + SYMBOL), (start + 2 * SYMBOL, start + 4 * SYMBOL)]
    assert gaps_of(result) == [(begin, str(end - 1)) for begin, end in gaps]
    for begin, end in gaps:
        data = data[:begin] + bytes(end - begin) + data[end:]
    assert (result.stdout if output == '-' else Path('out').read_bytes()) == data


def test_salvage_of_a_file_that_can_be_decoded_is_plain_success():
    data, paths = encode('set')
    spoil(paths[0], 1)
    assert not gaps_of(lacuna('decode', 'set', '-o', 'out', '--salvage'))
    assert Path('out').read_bytes() == data


def test_salvage_says_when_the_end_is_lost():
    data, paths = encode('set', size=9 * MIB)
    for path in paths:
        os.truncate(path, 128 + 5 * (SYMBOL + 8))
    result = lacuna('decode', 'set', '-o', 'out', '--salvage', status=3)
    assert gaps_of(result) == [(20 * SYMBOL, 'the end')]
    assert Path('out').read_bytes() == data[:20 * SYMBOL]


def test_salvage_of_the_fragments_ends_puts_them_in_their_place():
    data, paths = encode('set', size=40 * MIB)
    for path in paths:
        path.write_bytes(path.read_bytes()[-MIB * 3 // 2:])
    (start, end), = gaps_of(lacuna('decode', 'set', '-o', 'out', '--salvage', status=3))
    gap = int(end) + 1
    assert start == 0 and gap < 35 * MIB and Path('out').read_bytes() == bytes(gap) + data[gap:]


def test_salvage_keeps_nothing_if_no_byte_is_left():
    _, paths = encode('set')
    assert 'no byte' in lacuna('decode', *paths[4:], '-o', 'out', '--salvage', status=3).stderr
    assert not Path('out').exists()


def test_a_damaged_original_beside_its_fragments_is_replaced_but_a_headless_fragment_is_not():
    data, paths = encode('.')
    spoil(Path('file'), 0)
    lacuna('decode', '.', '-o', 'file', '--force')
    assert Path('file').read_bytes() == data
    paths[5].write_bytes(headless := bytes(128) + paths[5].read_bytes()[128:])
    assert 'one of the inputs' in lacuna('decode', '.', '-o', paths[5], '-f', status=2).stderr
    assert paths[5].read_bytes() == headless


def contents():
    return {path: path.read_bytes() for path in Path().glob('disk*/*')}


def test_rebuild_puts_each_fragment_back_in_its_own_directory():
    _, paths = encode(*DISKS)
    before = contents()
    assert sorted(before) == paths
    shutil.rmtree(DISKS[1])
    paths[4].unlink()
    lacuna('rebuild', *DISKS)
    assert contents() == before
    spoil(paths[0], 0)
    paths[3].unlink()
    lacuna('rebuild', *reversed(DISKS))
    assert contents() == before


def test_rebuild_does_not_put_two_fragments_on_one_disk_unasked():
    encode(*DISKS)
    shutil.rmtree(DISKS[1])
    for operands in [DISKS[0], *DISKS[2:]], ['.']:
        assert 'no place for fragment 1' in lacuna('rebuild', *operands, status=2).stderr
    lacuna('rebuild', DISKS[0], *DISKS[2:], 'spare')
    assert os.listdir('spare') == ['file.1.lacuna']


def test_directories_may_repeat_and_be_encoded_into_again():
    _, paths = encode(*DISKS[:3] * 2)
    lacuna('encode', 'file', *DISKS[:3] * 2, status=2)
    lacuna('encode', 'file', *DISKS[2::-1] * 2, '--force')
    before = contents()
    assert len(before) == 6 and paths[0] not in before
    shutil.rmtree(DISKS[0])
    lacuna('rebuild', *DISKS[2::-1] * 2)
    assert contents() == before


def test_encode_refuses_another_number_of_directories():
    Path('file').touch()
    assert 'one directory or 6' in lacuna('encode', 'file', *DISKS[:4], status=2).stderr
    assert os.listdir() == ['file']
