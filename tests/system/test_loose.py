"""encode, decode, rebuild and inspect, on loose fragments."""
import ctypes
import filecmp
import itertools
import json
import os
import random
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harness import CODES, LACUNA, SEED, SOURCE, lacuna, run

sanitize = pytest.mark.sanitize
SYMBOL = 32768
SLOT = SYMBOL + 8         # a Reed-Solomon symbol and its checksum
RUN = 257 * 4096          # a full run, in each fragment
CAPACITY = 4 * 32 * SYMBOL  # and in the file, at k=4
SAMPLES = SOURCE / 'tests/samples'


@pytest.fixture(autouse=True)
def in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    shutil.rmtree(tmp_path)


def encoded(size, *options, name='file', into='fragments', salt=0):
    data = random.Random(SEED + salt).randbytes(size)
    Path(name).write_bytes(data)
    lacuna('encode', name, into, *options)
    return data, sorted(Path(into).iterdir())


def decoded(*paths):
    return lacuna('decode', *paths, '-o', '-', text=False).stdout


def contents(directory):
    return {path.name: path.read_bytes() for path in Path(directory).iterdir()}


def overwrite(path, at, data):
    with open(path, 'r+b') as file:
        file.seek(at)
        file.write(data)


def flip(path, at):
    overwrite(path, at, bytes([path.read_bytes()[at] ^ 0x10]))


def rewrite_header(path, at, data):
    """Change a header as a writer would, with a checksum to match."""
    xxh3 = ctypes.CDLL('libxxhash.so.0').XXH3_64bits
    xxh3.restype, xxh3.argtypes = ctypes.c_uint64, (ctypes.c_char_p, ctypes.c_size_t)
    overwrite(path, at, data)
    overwrite(path, 120, xxh3(path.read_bytes(), 120).to_bytes(8, 'big'))


@sanitize
@pytest.mark.parametrize('code', CODES)
def test_any_k_fragments_decode_and_rebuild_under_any_names(code):
    data, paths = encoded(300_001, '--code', code)
    assert len(paths) == 6
    originals = [path.read_bytes() for path in paths]
    paths = [path.rename(f'fragment {9 - i}') for i, path in enumerate(paths)]
    for number, lost in enumerate(itertools.combinations(range(6), 2)):
        kept = [paths[i] for i in reversed(range(6)) if i not in lost]
        assert decoded(*kept) == data
        lacuna('rebuild', *kept, '-o', number)
        assert sorted(contents(str(number)).values()) == sorted(originals[i] for i in lost)


@sanitize
@pytest.mark.parametrize('size, k, m', [
    *((size, 4, 2) for size in (0, 1, CAPACITY - 1, CAPACITY, CAPACITY + 1, 2 * CAPACITY)),
    (70_000, 1, 1), (70_000, 1, 254), (9_000_000, 254, 1), (100, 128, 127)])
def test_sizes_and_geometries_at_the_edges(size, k, m):
    data, paths = encoded(size, '-k', k, '-m', m)
    originals = contents('fragments')
    for path in paths[:m]:
        path.unlink()
    lacuna('decode', *paths[m:], '-o', 'out')
    assert Path('out').read_bytes() == data
    lacuna('rebuild', *paths[m:], '-o', 'fragments')
    assert contents('fragments') == originals


@sanitize
def test_pipes_carry_the_file_and_its_fragments():
    data = random.Random(SEED).randbytes(CAPACITY + 12345)
    lacuna('encode', '-', 'fragments', input=data, text=False)
    script = '"$0" decode <(cat "$1") <(cat "$2") <(cat "$3") "$4" -o /dev/stdout | cat'
    paths = sorted(Path('fragments').iterdir())
    assert run('bash', '-c', script, LACUNA, *paths[2:], text=False).stdout == data


@sanitize
@pytest.mark.parametrize('code', CODES)
def test_every_fragment_may_be_damaged_in_a_different_place(code):
    data, paths = encoded(2 * CAPACITY + 500_000, '--code', code)
    originals = contents('fragments')
    for i, path in enumerate(paths):
        overwrite(path, 100_000 + i * 350_000, bytes(70_000))
        flip(path, i * 9)  # every first header, each in another byte
    os.truncate(paths[0], len(originals[paths[0].name]) - 50_000)
    assert decoded(*paths) == data
    lacuna('inspect', *paths, status=1)
    lacuna('rebuild', *paths, '-o', 'fragments')
    assert contents('fragments') == originals
    lacuna('inspect', *paths)


@sanitize
def test_a_fragment_with_no_header_still_counts():
    data, paths = encoded(200_000)
    for path in paths[3:]:
        overwrite(path, 0, bytes(128))
    assert decoded(*paths[2:]) == data


@sanitize
def test_headers_that_are_all_damaged_outvote_each_other():
    data, paths = encoded(200_000)
    for path, at in zip(paths, (0, 11, 20, 58, 73, 125)):
        flip(path, at)
    assert decoded(*paths) == data


@sanitize
def test_a_run_with_no_header_left_is_assumed_to_be_full():
    data, paths = encoded(2 * CAPACITY + 1)
    for path, run_start in itertools.product(paths, (0, RUN)):
        overwrite(path, run_start, bytes(128))
    assert decoded(*paths[1:5]) == data


@sanitize
def test_damaged_copies_of_one_fragment_complete_each_other():
    data, paths = encoded(1_000_000)
    copy = shutil.copy(paths[0], Path('copy'))
    flip(paths[0], 1000)
    flip(copy, 100_000)
    assert decoded(*paths[:4], copy, paths[1]) == data
    lacuna('decode', *paths[:4], paths[0], '-o', 'out', status=3)


@sanitize
def test_a_misplaced_symbol_is_damage():
    data, paths = encoded(CAPACITY)
    first = paths[0].read_bytes()[128:128 + SLOT]
    overwrite(paths[0], 128 + SLOT, first)
    overwrite(paths[1], 128, first)
    assert decoded(*paths[:5]) == data


@sanitize
@pytest.mark.parametrize('at', [5, 127, 128, 128 + SLOT - 1, RUN - 1, RUN + 64, RUN + 4095,
                                RUN + 4096])
def test_rebuild_and_inspect_notice_any_changed_byte(at):
    _, paths = encoded(CAPACITY + 1)
    original = paths[5].read_bytes()
    overwrite(paths[5], at, bytes([(original + b'\0')[at] ^ 1]))
    lacuna('inspect', paths[5], status=1)
    lacuna('rebuild', *paths, '-o', 'new')
    assert contents('new') == {paths[5].name: original}


@sanitize
@pytest.mark.parametrize('harm, offset', [
    (lambda path: flip(path, RUN + 128 + SLOT), CAPACITY + 4 * SYMBOL),
    (lambda path: os.truncate(path, RUN), CAPACITY)])
def test_with_too_little_left_nothing_is_written(harm, offset):
    _, paths = encoded(2 * CAPACITY)
    for path in paths[1:4]:
        harm(path)
    before = contents('fragments')
    for command in ('decode', 'rebuild'):
        message = lacuna(command, *paths, '-o', 'out', status=3).stderr
        assert f'at byte {offset}:' in message and 'there: 1, 2, 3.' in message
    assert sorted(os.listdir()) == ['file', 'fragments'] and contents('fragments') == before


@sanitize
def test_fragments_that_all_end_at_a_run_do_not_pass_for_a_shorter_file():
    _, paths = encoded(CAPACITY + 1)
    for path in paths:
        os.truncate(path, RUN)
    lacuna('decode', *paths, '-o', 'out', status=3)
    assert json.loads(lacuna('inspect', '--json', paths[0], status=1).stdout)[0]['unfinished']


@sanitize
def test_other_files_are_named_and_never_mixed_in():
    data, ours = encoded(100_000)
    _, theirs = encoded(100_000, into='others', salt=1)
    result = lacuna('decode', theirs[0], 'file', 'nowhere', *ours[1:5], '-o', 'out')
    assert Path('out').read_bytes() == data
    assert all(f'{name}: ' in result.stderr for name in (theirs[0], 'file', 'nowhere'))
    assert str(theirs[3]) in lacuna('decode', *ours[:3], theirs[3], '-o', 'no', status=3).stderr
    assert 'different files' in lacuna('decode', *ours, *theirs, '-o', 'no', status=2).stderr
    lacuna('decode', 'file', '-o', 'no', status=3)
    assert not Path('no').exists()


@sanitize
def test_a_later_version_is_refused_by_name_and_left_alone():
    data, paths = encoded(1000)
    rewrite_header(paths[0], 8, b'\0\2')
    future = paths[0].read_bytes()
    for command in (['decode', '-o', 'out'], ['rebuild', '-o', 'out'], ['inspect']):
        message = lacuna(*command, paths[0], status=2).stderr
        assert f'{paths[0]}: ' in message and 'later version' in message
    assert decoded(*paths) == data
    lacuna('rebuild', *paths, '-o', 'fragments')
    assert paths[0].read_bytes() == future


@sanitize
@pytest.mark.parametrize('at, value', [(11, b'\x63'), (12, b'\xff\xff'), (56, b'\xff' * 4),
                                       (60, b'\xff' * 4), (64, b'\x7f' * 4), (68, b'\x7f' * 4),
                                       (72, b'\1\0'), (75, b'\xff'), (48, b'\xff' * 8),
                                       (74, b'\0')])
def test_a_header_that_lies_gives_no_output(at, value):
    _, paths = encoded(1000)
    for path in paths:
        rewrite_header(path, at, value)
    lacuna('decode', *paths, '-o', 'out', status=3)
    lacuna('inspect', '--json', *paths, status=3)
    assert not Path('out').exists()


@sanitize
def test_nothing_is_overwritten_unasked():
    data, paths = encoded(1000)
    before = contents('fragments')
    Path('out').write_text('mine')
    Path('link').symlink_to(paths[0])
    assert '--force' in lacuna('decode', *paths, '-o', 'out', status=2).stderr
    assert '--force' in lacuna('encode', 'file', 'fragments', status=2).stderr
    for output in (paths[0], 'link'):
        assert 'one of the inputs' in lacuna('decode', *paths, '-fo', output, status=2).stderr
    lacuna('decode', *paths[:3], '-fo', 'out', status=3)
    assert Path('out').read_text() == 'mine' and contents('fragments') == before

    paths[0].write_text('unrelated')
    lacuna('rebuild', *paths, '-o', 'fragments')
    assert contents('fragments') == {**before, paths[0].name: b'unrelated',
                                     f'{paths[0].name}-2': before[paths[0].name]}
    lacuna('encode', 'file', 'fragments', '--force')
    lacuna('decode', *paths, '-fo', 'out')
    assert Path('out').read_bytes() == data


@sanitize
@pytest.mark.parametrize('arguments, cause', [
    ('encode nowhere new', 'nowhere: cannot open'), ('encode fragments new', 'a directory'),
    ('encode file file', 'Not a directory'), ('encode file no/where', 'No such file'),
    ('encode file new -k 0', '-k takes'), ('encode file new -k 200 -m 100', 'at most 255'),
    ('encode file new --code rlnc -k 20', 'use rs'), ('encode file new --code x', "called 'x'"),
    ('decode ALL', 'needs -o'), ('decode ALL -o no/where', 'No such file'),
    ('decode ALL -o fragments', 'Is a directory'), ('decode ALL -o /dev/full', 'No space left'),
    ('decode /dev/null -o new', 'neither'),
    ('rebuild ALL', 'needs -o'), ('inspect file', 'nothing that Lacuna'),
    ('inspect nowhere', 'No such file')])
def test_bad_arguments_name_the_cause_and_change_nothing(arguments, cause):
    _, paths = encoded(1000)
    words = arguments.replace('ALL', ' '.join(map(str, paths))).split()
    assert cause in lacuna(*words, status=2).stderr
    assert sorted(os.listdir()) == ['file', 'fragments']


@sanitize
@pytest.mark.parametrize('number', [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_file(number):
    with subprocess.Popen([LACUNA, 'encode', '-', 'fragments'], stdin=subprocess.PIPE,
                          stderr=subprocess.PIPE) as process:
        process.stdin.write(bytes(2 * CAPACITY))  # returns once most of it has been read
        process.send_signal(number)
        assert b'interrupted' in process.communicate()[1]
    assert process.returncode == 2 and not os.listdir()


@sanitize
def test_a_failed_write_leaves_no_file():
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    _, paths = encoded(1_000_000)
    for command in (['encode', 'file'], ['decode', *paths, '-o'], ['rebuild', *paths[1:], '-o']):
        assert 'too large' in lacuna(*command, 'new', status=2, preexec_fn=limit_file_size).stderr
    assert sorted(os.listdir()) == ['file', 'fragments']


@sanitize
def test_a_private_file_stays_private():
    Path('file').touch(0o600)
    _, paths = encoded(10)
    lacuna('decode', *paths, '-o', 'out')
    assert {path.stat().st_mode & 0o777 for path in (*paths, Path('out'))} == {0o600}


@sanitize
def test_names_stay_text_and_fit():
    _, paths = encoded(10, name=os.fsdecode(b'a\n\x1b[2J\xff"' + 'é'.encode() * 120))
    assert '\x1b' not in lacuna('inspect', paths[0]).stdout
    entry, = json.loads(lacuna('inspect', '--json', paths[0]).stdout)
    assert entry['path'].startswith('fragments/a\\x0a\\x1b[2J\\xff"éé')
    assert entry['path'].endswith('é.0.lacuna')


@pytest.mark.parametrize('code, k, m, size', [
    ('rs', 4, 2, 200 << 20), ('rs', 1, 254, 1 << 19), ('rs', 200, 55, 70 << 20),
    ('ldpc-triangle', 12, 4, 70 << 20)])
def test_memory_stays_under_64_mib(code, k, m, size):
    def limit_memory():
        resource.setrlimit(resource.RLIMIT_AS, (64 << 20, 64 << 20))

    with open('file', 'wb') as file:
        file.truncate(size)
    lacuna('encode', 'file', 'fragments', '--code', code, '-k', k, '-m', m, preexec_fn=limit_memory)
    kept = sorted(Path('fragments').iterdir())[m:]
    lacuna('decode', *kept, '-o', 'out', preexec_fn=limit_memory)
    lacuna('rebuild', *kept, '-o', 'new', preexec_fn=limit_memory)
    assert filecmp.cmp('file', 'out', shallow=False) and len(os.listdir('new')) == m


@sanitize
@pytest.mark.parametrize('code', CODES)
def test_stored_fragments_are_read_and_reproduced(code):
    stored = sorted(SAMPLES.glob(f'loose/{code}.?.lacuna'))
    for name, kept in (('data', stored[2:]), ('parity', stored[:3])):
        assert decoded(*kept) == (SAMPLES / 'original').read_bytes()
        lacuna('rebuild', *kept, '-o', name)
        assert contents(name) == {path.name: path.read_bytes() for path in {*stored} - {*kept}}


@sanitize
def test_zeros_where_a_run_was_are_damage_except_in_a_pool():
    _, paths = encoded(CAPACITY + 1)
    overwrite(paths[0], RUN, bytes(4096))
    lacuna('inspect', paths[0], status=1)
    rewrite_header(paths[0], 10, b'\1')  # now the data of a pool, so its symbols are out of place
    entry, = json.loads(lacuna('inspect', '--json', paths[0], status=1).stdout)
    assert (entry['kind'], entry['stray_bytes'], entry['damaged_symbols']) == ('data', 0, 32)
    assert 'part of a pool' in lacuna('decode', paths[0], '-o', 'out', status=2).stderr


@sanitize
def test_inspect_keeps_its_json_fields():
    path = SAMPLES / 'loose/rs.4.lacuna'
    assert json.loads(lacuna('inspect', '--json', path, 'nowhere', status=2).stdout) == [{
        'path': str(path), 'type': 'fragment', 'status': 'intact', 'version': 1, 'kind': 'loose',
        'owner': 'f589ddcc-2324-4a0f-9590-9908e92c4ca1', 'segment': '0' * 16, 'code': 'rs',
        'k': 3, 'm': 2, 'index': 4, 'length': 1500, 'symbols': 1, 'damaged_symbols': 0,
        'stray_bytes': 0, 'unfinished': False,
        'runs': [{'position': 0, 'sequence': 0, 'count': 1, 'length': 1500, 'stripes': 1,
                  'symbol_size': 512, 'oti': '05400300000000060002000305'}],
    }, {'path': 'nowhere', 'error': 'No such file or directory'}]
