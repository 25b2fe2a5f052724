"""Loose fragments as they come off damaged media: moved, joined, and among many other files."""
import json
import os
import random
import re
import resource
import shutil
import tarfile
from pathlib import Path

import pytest

from harness import LACUNA, SEED, lacuna, run
from test_loose import CAPACITY, RUN, SLOT, contents, decoded, encoded, overwrite

pytestmark = pytest.mark.sanitize


@pytest.fixture(autouse=True)
def in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(size):
    return random.Random(SEED + size).randbytes(size)


def splice(path, at, cut=0, insert=0):
    data = path.read_bytes()
    path.write_bytes(data[:at] + noise(insert) + data[at + cut:])


def symbol(stripe):
    """Where it begins, in the first run."""
    return 128 + stripe * SLOT


@pytest.mark.parametrize('size', [200_000, CAPACITY + 200_000])
@pytest.mark.parametrize('cut, insert, count', [(1, 0, 4), (11, 0, 4), (128, 0, 3), (0, 70_001, 4)])
def test_bytes_may_be_cut_from_the_front_or_put_before_it(size, cut, insert, count):
    data, paths = encoded(size)
    originals = contents('fragments')
    for path in paths[:count]:
        splice(path, 0, cut, insert)
    assert decoded(*paths[:4]) == data
    lacuna('rebuild', *paths[:4], '-o', 'new')
    assert contents('new') == {path.name: originals[path.name]
                               for path in paths[:count] + paths[4:]}


def test_a_cut_costs_only_the_symbols_that_it_touches():
    data, paths = encoded(CAPACITY + 1)
    for path in paths[:2]:
        splice(path, 0, cut=4096)
    for path in paths[2:4]:
        splice(path, symbol(1), cut=SLOT + 5)
    splice(paths[4], symbol(5), cut=1)
    assert decoded('fragments') == data
    splice(paths[5], 0, cut=4096)
    assert 'at byte 0:' in lacuna('decode', 'fragments', '-o', 'out', status=3).stderr


@pytest.mark.parametrize('code', ['rs', 'ldpc-triangle'])
def test_symbols_between_two_moves_are_searched_for(code):
    data, paths = encoded(CAPACITY + 700_000, '--code', code)
    step = SLOT if code == 'rs' else (paths[0].read_bytes().index(b'LACUNAFR', 1) - 128) // 32
    for number, path in enumerate(paths[:3]):
        for stripe, cut, insert in ((24, 0, 3000), (14, 700, 0), (2, 0, 1 + number)):
            splice(path, 128 + (stripe + 2 * number) * step + step // 2, cut, insert)
    assert decoded('fragments') == data


@pytest.mark.parametrize('size', [1000, CAPACITY + 200_000])
@pytest.mark.parametrize('form', ['joined', 'tar', 'image'])
def test_fragments_are_found_in_one_file_which_is_never_replaced(size, form):
    data, paths = encoded(size)
    originals = contents('fragments')
    overwrite(paths[3], 0, bytes(128))
    os.mkdir('media')
    if form == 'tar':
        with tarfile.open('media/all', 'w', format=tarfile.USTAR_FORMAT) as tar:
            for path in paths[1:5]:
                tar.add(path)
    else:
        gap = noise(777) if form == 'image' else b''
        Path('media/all').write_bytes(b''.join(gap + path.read_bytes() for path in paths[4:0:-1]))
    assert decoded('media') == data
    entry, = json.loads(lacuna('inspect', '--json', 'media', status=1).stdout)
    assert {piece['index'] for piece in entry['pieces']} >= {1, 2, 4}
    before = contents('media')
    lacuna('rebuild', 'media', '-o', 'media')
    assert sorted(contents('media').values()) == sorted([*originals.values(), before['all']])


def test_a_disk_may_hold_fragments_in_scattered_extents():
    data, paths = encoded(3 * CAPACITY)
    cuts = [RUN - 4096 * (9 * number + 1) for number in range(5)]
    extents = [extent for path, cut in zip(paths, cuts)
               for extent in (path.read_bytes()[:cut], path.read_bytes()[cut:])]
    random.Random(SEED).shuffle(extents)
    with open('image', 'wb') as image:
        for extent in extents:
            image.seek(1 << 32, os.SEEK_CUR)
            image.write(extent)
    assert decoded('image') == data


def test_fragments_inside_an_encoded_file_are_only_its_bytes():
    encoded(1000, name='inner', into='inner.d')
    shutil.make_archive('outer', 'tar', 'inner.d')
    lacuna('encode', 'outer.tar', 'fragments', '-k', 1, '-m', 1)
    assert decoded('fragments') == Path('outer.tar').read_bytes()


def test_the_search_reads_each_byte_a_bounded_number_of_times():
    def bytes_read(count):
        # Even the shorter file is many times longer than the search around one header reaches.
        Path('junk').write_bytes((b'LACUNAFR' * 8 + header + noise(100) + bytes(16000)) * count)
        script = '"$0" decode junk -o out 2>/dev/null; sed -n "s/rchar: //p" /proc/$$/io'
        return int(run('sh', '-c', script, LACUNA).stdout)

    header = encoded(10)[1][0].read_bytes()[:128]
    assert bytes_read(200) < 5 * bytes_read(50)


def test_more_files_than_descriptors():
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (20, 20))

    data, paths = encoded(100_000, '-k', 60, '-m', 4)
    originals = contents('fragments')
    os.makedirs('fragments/deep/er')
    for number in range(100):
        Path(f'fragments/deep/{number}').write_bytes(noise(number))
    paths[9].rename('fragments/deep/er/nine')
    for path in paths[:4]:
        path.unlink()
    lacuna('decode', 'fragments', '-o', 'out', preexec_fn=few_descriptors)
    lacuna('rebuild', 'fragments', '-o', 'new', preexec_fn=few_descriptors)
    assert Path('out').read_bytes() == data
    assert contents('new') == {path.name: originals[path.name] for path in paths[:4]}


def test_numbers_never_choose_between_files():
    (a, few), (b, _) = encoded(1000, name='a'), encoded(1000, name='b', salt=1)
    for path in few[4:]:
        path.unlink()
    overwrite(few[3], 0, bytes(128))
    for command in ('decode', 'rebuild'):
        messages = lacuna(command, 'fragments', '-o', 'out', status=2).stderr
    choices = {name: id for id, name in re.findall(r"--choose '(.*)' .* fragments/(.)", messages)}
    assert [decoded('fragments', '--choose', choices[name][:8]) for name in 'ab'] == [a, b]
    lacuna('rebuild', 'fragments', '-o', 'fragments', '--choose', choices['a'])
    lacuna('inspect', *few)
    for path in few[3:]:
        path.unlink()
    assert decoded('fragments') == b and not Path('out').exists()


def test_encoding_again_leaves_none_of_the_old_set_and_all_else():
    _, paths = encoded(1000, '-k', 8, '-m', 4)
    paths[11].rename('fragments/renamed')
    paths[10].rename('fragments/file.10.lacuna-2')
    splice(paths[9], 0, cut=1)
    Path('fragments/joined').write_bytes(paths[0].read_bytes() + paths[1].read_bytes())
    Path('fragments/file.77.lacuna').write_text('mine')
    encoded(1000, name='file.1')
    others = {name for name in os.listdir('fragments') if re.match(r'joined|file.(1\.\d|77)', name)}
    assert '--force' in lacuna('encode', 'file', 'fragments', status=2).stderr
    for k, m in ((6, 3), (2, 1)):
        lacuna('encode', 'file', 'fragments', '--force', '-k', k, '-m', m)
        assert set(os.listdir('fragments')) == others | {f'file.{i}.lacuna' for i in range(k + m)}
