"""protect, verify and repair, on files where they lie."""
import json
import os
import random
import re
import resource
import shutil
import stat
import uuid
from pathlib import Path

import pytest

import parity_format
from harness import LACUNA, SEED, SOURCE, lacuna, run

pytestmark = pytest.mark.sanitize
KIB, MIB = 1 << 10, 1 << 20
SAMPLE = SOURCE / 'tests/samples/parity-1.tar.gz'
PARITY = Path('parity')


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    (tmp_path / 'home').mkdir()
    monkeypatch.chdir(tmp_path / 'home')


def noise(size, name=''):
    return random.Random(f'{SEED} {size} {name!a}').randbytes(size)


def put(name, data):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(noise(data, name) if isinstance(data, int) else data)
    return path


def rot(name, change):
    """Changes a file's bytes as a disk would, which leaves the mtime."""
    status = os.stat(name)
    Path(name).write_bytes(change(Path(name).read_bytes()))
    os.utime(name, ns=(status.st_atime_ns, status.st_mtime_ns))


def flip(*offsets):
    def change(data):
        data = bytearray(data)
        for offset in offsets:
            data[offset] ^= 1
        return data
    return change


def state(root='.'):
    """Every name with its mode and contents, and its mtime unless it is a directory."""
    found = {}
    for path in Path(root).rglob('*'):
        status = path.lstat()
        found[str(path)] = (
            status.st_mode, path.is_symlink() and os.readlink(path) or
            stat.S_ISREG(status.st_mode) and parity_format.checksum(path.read_bytes()),
            stat.S_ISDIR(status.st_mode) or path == PARITY or status.st_mtime_ns)
    return found


def protect(*arguments):
    lacuna('protect', *arguments, '-o', PARITY)
    lacuna('verify', PARITY)
    return state()


def mends(before, *options):
    harmed = state()
    said = lacuna('verify', PARITY, status=1).stdout
    assert state() == harmed
    lacuna('repair', PARITY, *options)
    assert state() == before
    lacuna('verify', PARITY)
    return said


def make_tree():
    put('tree/large', 2 * MIB + 123)
    put('tree/medium', 30_000).chmod(0o640)
    put('tree/empty', b'')
    put('tree/odd \n\x1b\udcff name', 10)
    for number in range(100):
        put(f'tree/small/{number}', 37 * number + 1)
    Path('tree/hollow').mkdir(0o750)
    Path('tree/link').symlink_to('../nowhere')
    os.utime('tree/small/7', ns=(0, -10 ** 17))


@pytest.mark.threads
@pytest.mark.parametrize('change', [
    flip(0), flip(-1), flip(*range(0, 2 * MIB, 50_000)),
    lambda data: data[:5000] + bytes(150_000) + data[155_000:],
    lambda data: b'x' + data, lambda data: data[1:], lambda data: data[:-100_000],
    lambda data: data + b'more', lambda data: data[:9999] + noise(3 * MIB) + data[9999:],
    lambda data: b'+'.join(data[at:at + 70_000] for at in range(0, len(data), 70_000)),
    lambda data: data[:1000] + b'in' + data[1000:MIB] + data[MIB + 2:],
    lambda data: data[MIB:] + data[:MIB],
], ids='first last scattered zeroed prefixed beheaded cut appended inserted peppered balanced '
       'rotated'.split())
def test_damaged_bytes_are_mended(change):
    make_tree()
    before = protect('tree')
    rot('tree/large', change)
    assert 'tree/large: damaged' in mends(before)


def test_sectors_that_cannot_be_read_are_mended(rig, monkeypatch):
    disk = rig.disk()
    monkeypatch.chdir(disk.path)
    put('file', MIB)
    before = protect('file')
    for name, offset in ('file', 0), ('file', 500_000), (PARITY, 0):
        disk.spoil(disk.locate(disk.path / name, offset))
    disk.drop_cache()
    said = lacuna('verify', PARITY, status=1).stdout
    assert 'file: damaged' in said and 'parity: damaged' in said
    lacuna('repair', PARITY)
    disk.drop_cache()
    assert state() == before
    monkeypatch.chdir('/')


def test_a_shift_is_found_in_data_that_repeats():
    put('file', b''.join(noise(9000, at) + bytes(20_000) + b'abc' * 5000 for at in range(40)))
    before = protect('file', '--redundancy', 1)
    rot('file', lambda data: data[3:])
    mends(before)


def test_missing_files_directories_and_links_come_back_with_modes_and_times():
    make_tree()
    before, time = protect('tree'), os.stat('tree/small').st_mtime_ns
    shutil.rmtree('tree/small')
    os.rmdir('tree/hollow')
    for name in 'empty', 'link', 'odd \n\x1b\udcff name':
        os.unlink(f'tree/{name}')
    assert '\x1b' not in mends(before)
    assert os.stat('tree/small').st_mtime_ns == time


@pytest.mark.parametrize('contents', [b'', b'x', bytes(100_000)], ids=['empty', 'byte', 'zeros'])
def test_the_least_of_files_can_be_protected(contents):
    put('deep/down/file', contents)
    before = protect('deep/down/file', '-r', 100)
    shutil.rmtree('deep')
    mends(before)


@pytest.mark.parametrize('old, new', [('tree/large', 'tree/other'), ('tree/small', 'tree/tiny'),
                                      ('tree/large', 'tree/hollow/large')])
def test_what_was_renamed_or_moved_is_moved_back(old, new):
    make_tree()
    before = protect('tree', '-r', 0.5)
    os.rename(old, new)
    assert f'found as {new}' in lacuna('verify', PARITY, status=1).stdout
    lacuna('repair', PARITY)
    if Path(new).is_dir():
        os.rmdir(new)
    assert state() == before


@pytest.mark.parametrize('change', [flip(0, MIB), lambda data: b'front' + data])
def test_a_file_that_is_renamed_and_damaged_is_restored_and_the_stray_is_kept(change):
    make_tree()
    before = protect('tree')
    os.rename('tree/large', 'tree/stray')
    rot('tree/stray', change)
    mends({**before, 'tree/stray': state()['tree/stray']})


def test_a_backup_beside_the_tree_is_copied_from_and_left_whole():
    make_tree()
    protect('tree')
    run('cp', '-a', 'tree', 'backup')
    before = state()
    os.unlink('tree/large')
    mends(before)


@pytest.mark.parametrize('change', [lambda data: b'an edit', lambda data: data[:50_000]])
def test_a_backup_of_a_file_that_is_still_there_is_copied_from_and_left_whole(change):
    put('file', 200_000)
    protect('file')
    shutil.copy2('file', 'file.bak')
    before = state()
    rot('file', change)
    mends(before)


def test_a_copy_that_is_worse_than_the_file_is_not_used():
    put('a', 100 * KIB)
    put('b', 100 * KIB)
    protect('a', 'b', '--block-size', '1K')
    shutil.copy2('a', 'worse')
    rot('worse', flip(*range(KIB, 40 * KIB, KIB)))
    rot('a', flip(*range(KIB, 6 * KIB, KIB)))
    rot('b', flip(*range(0, 16 * KIB, KIB)))
    said = lacuna('verify', PARITY, status=3).stdout
    assert 'a: damaged, in 5 of 100' in said and 'needs 1 more block' in said


@pytest.mark.parametrize('duplicate', [os.link, shutil.copy])
def test_a_missing_file_is_copied_from_its_protected_twin_and_needs_no_parity(duplicate):
    duplicate(put('a', 200_000), 'b')
    before = protect('a', 'b')
    os.unlink('b')
    mends(before)


@pytest.mark.parametrize('names, shared', [('ab', 0), ('abc', 0), ('ab', 32 * KIB)])
def test_files_that_have_traded_names_trade_back(names, shared):
    for second, name in enumerate(names):
        os.utime(put(name, bytes(shared) + noise(200_000, name)), (second, second))
    before = protect(*names)
    for old, new in zip([*names, 'spare'], ['spare', *names]):
        os.rename(old, new)
    mends(before, '--force')


def test_a_changed_file_is_overwritten_only_by_force():
    make_tree()
    before = protect('tree')
    put('tree/medium', b'an edit')
    os.utime('tree/medium', (1, 1))
    os.utime('tree/small/1', (1, 1))
    rot('tree/large', flip(5))
    said = lacuna('repair', PARITY, status=1).stdout
    assert 'tree/medium: changed' in said and 'small/1' not in said
    assert Path('tree/medium').read_bytes() == b'an edit'
    assert state()['tree/large'] == before['tree/large']
    mends({**before, 'tree/small/1': state()['tree/small/1']}, '--force')


def test_a_repaired_file_keeps_its_owner_permissions_attributes_and_holes():
    os.truncate(put('file', 100_000), 8 * MIB)
    protect('file')
    os.setxattr('file', 'user.note', b'kept')
    if os.geteuid() == 0:
        os.chown('file', 12, 34)
    os.chmod('file', 0o604)
    before, old = state(), os.stat('file')
    rot('file', flip(5))
    mends(before)
    new = os.stat('file')
    assert (new.st_uid, new.st_gid) == (old.st_uid, old.st_gid) and new.st_blocks * 512 < MIB
    assert os.getxattr('file', 'user.note') == b'kept'


@pytest.mark.parametrize('change', [
    flip(0), flip(-1), flip(100), lambda data: data[len(data) * 6 // 10:],
    lambda data: data[:len(data) * 4 // 10], lambda data: b'x' + data, lambda data: data + b'x',
    lambda data: data[:5000] + bytes(len(data) // 2) + data[5000 + len(data) // 2:],
    lambda data: data[100_000:] + data[:100_000],
    lambda data: b''.join(bytes(4096) if at % 5 == 0 else data[at * 4096:][:4096]
                          for at in range(len(data) // 4096)),
], ids='header last record beheaded cut shifted longer zeroed rotated sectors'.split())
def test_the_parity_file_outlives_damage_and_is_restored_byte_for_byte(change):
    make_tree()
    before = protect('tree')
    rot(PARITY, change)
    rot('tree/large', flip(*range(0, 2 * MIB, 150_000)))
    assert 'parity: damaged' in mends(before)


@pytest.mark.parametrize('start', [0, 47, 95])
def test_a_twentieth_of_a_parity_file_is_a_twentieth_of_the_parity(start):
    put('file', 8 * MIB)
    before = protect('file')
    rot(PARITY, lambda data: data[len(data) * start // 100:][:len(data) // 20])
    rot('file', flip(*range(0, 8 * MIB, MIB)))
    mends(before)


@pytest.mark.parametrize('size', [1000, 30_000])
def test_the_start_of_another_parity_file_does_not_hide_this_one(size):
    make_tree()
    lacuna('protect', 'tree/small', '-o', '../home/other')
    start = Path('other').read_bytes()[:size]
    before = protect('tree')
    rot(PARITY, lambda data: start + data[size:])
    mends(before)


def test_a_parity_file_with_too_little_left_says_so_and_changes_nothing():
    make_tree()
    protect('tree')
    os.truncate(PARITY, 3000)
    before = state()
    for command in 'verify', 'repair':
        assert 'too little of it is left' in lacuna(command, PARITY, status=3).stderr
    assert state() == before


def test_an_archive_that_holds_a_parity_file_is_not_replaced_by_it():
    make_tree()
    protect('tree')
    run('tar', '-cf', 'all.tar', 'tree', PARITY)
    before = state()
    assert 'holds much besides parity' in lacuna('repair', 'all.tar', status=1).stderr
    assert state() == before


def test_what_shares_a_file_with_the_parity_is_kept_when_that_is_repaired():
    make_tree()
    before = protect('tree')
    rot(PARITY, lambda data: noise(1000) + data)
    harmed = PARITY.read_bytes()
    kept = Path(lacuna('repair', PARITY).stderr.split()[-1])
    assert kept.read_bytes() == harmed
    kept.unlink()
    assert state() == before


def test_exactly_the_promised_blocks_may_be_lost_and_one_more_is_reported():
    put('file', 1000 * KIB)
    put('tiny', 10)
    said = lacuna('protect', 'file', 'tiny', '-o', PARITY, '--block-size', '1K').stdout
    assert 'any 101 of the 1102 blocks' in said
    before = state()
    offsets = [block * KIB for block in random.Random(SEED).sample(range(1000), 102)]
    rot('file', flip(*offsets))
    os.rename('tiny', 'renamed')
    lost = state()['file']
    said = lacuna('repair', PARITY, status=3).stdout
    assert re.search('^file: damaged, in 102 of 1000 blocks; lost', said, re.M)
    assert 'needs 1 more block of parity (1.0 KiB), or a redundancy of 11%' in said
    assert state() == {**before, 'file': lost}
    rot('file', flip(offsets[0]))
    mends(before)


def test_files_in_groups_that_can_be_decoded_are_mended_when_another_cannot():
    put('a', 64)
    put('b', 70_000 * 64)
    before = protect('a', 'b', '--block-size', 64, '-r', 1)
    os.unlink('a')
    rot('b', flip(*range(0, 15 * 64 * 400, 15 * 64)))
    assert 'b: damaged, in 400 of' in lacuna('repair', PARITY, status=3).stdout
    assert state()['a'] == before['a']


@pytest.mark.threads
def test_beyond_one_group_the_loss_of_a_large_file_spreads_evenly():
    for name in 'abcdefghijk':
        put(name, MIB)
    before = protect(*'abcdefghijk', '--block-size', 64)
    assert json.loads(lacuna('inspect', '--json', PARITY).stdout)[0]['groups'] == 37
    os.unlink('e')
    mends(before)


def test_the_default_blocks_mend_a_disc_that_lost_a_fiftieth_of_its_sectors():
    put('disc', 16 * MIB)
    before = protect('disc', '--redundancy', '20%')
    assert PARITY.stat().st_size < 0.23 * 16 * MIB
    rot('disc', flip(*(2048 * at for at in random.Random(SEED).sample(range(8192), 164))))
    mends(before)


@pytest.mark.parametrize('size', [2352, 65_536, 100_001, '1M'])
def test_any_block_size_works(size):
    make_tree()
    before = protect('tree', '--block-size', size)
    rot('tree/large', lambda data: data[1:])
    os.unlink('tree/small/50')
    mends(before)


def test_small_files_share_blocks_and_need_few_descriptors():
    for number in range(3000):
        put(f'tree/{number // 100}/{number}', 1000)
    before = protect('tree')
    assert PARITY.stat().st_size < 0.2 * 3000 * 1000
    for number in range(0, 3000, 30):
        os.unlink(f'tree/{number // 100}/{number}')
    cpus = os.sched_getaffinity(0)
    lacuna('repair', PARITY, preexec_fn=lambda: (
        os.sched_setaffinity(0, {min(cpus)}), resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))))
    assert state() == before


@pytest.mark.threads
def test_input_larger_than_the_memory_takes_several_passes_and_spills_its_tables():
    put('large', 30 * MIB)
    for number in range(300):
        put(f'small/{number}', 3 * number)
    before = protect('large', 'small', '--memory', '32M', '--block-size', 128)
    shutil.rmtree('small')
    rot('large', lambda data: data[:MIB] + data[2 * MIB:])
    rot(PARITY, lambda data: data[50_000:])
    mends(before, '--memory', '32M')


def test_a_repair_that_is_killed_while_it_writes_leaves_nothing_worse():
    make_tree()
    before = protect('tree')
    rot('tree/large', flip(5))
    harmed = state()
    run('sh', '-c', 'ulimit -c 0; ulimit -f 1000; exec "$0" repair parity', LACUNA, status=-25)
    assert state() == harmed
    mends(before)


def test_the_files_may_move_together_with_their_parity():
    make_tree()
    os.symlink('home', '../alias')
    lacuna('protect', Path('../alias/tree').absolute(), 'tree/small/', './tree', '-o', PARITY)
    os.unlink('tree/medium')
    os.chdir('..')
    os.rename('home', 'away')
    lacuna('repair', 'away/parity')
    assert Path('away/tree/medium').read_bytes() == noise(30_000, 'tree/medium')


def test_a_link_that_is_named_is_recorded_with_what_it_leads_to():
    put('tree/file', 1000)
    os.symlink('tree', 'link')
    os.symlink('nowhere', 'dangling')
    before = protect('link', 'dangling', '-r', 100)
    shutil.rmtree('tree')
    os.unlink('link')
    os.unlink('dangling')
    mends(before)


@pytest.mark.parametrize('block_size', ['1K', '2K'])
def test_new_parity_accepts_edits_but_does_not_replace_what_can_mend_damage(block_size):
    put('rotten', 100_000)
    os.utime(put('edited', 1000), (1, 1))
    protect('rotten', 'edited', '--block-size', '1K')
    put('edited', b'an edit')
    rot('rotten', flip(5))
    before = state()
    again = 'protect', '.', '-o', PARITY, '--force', '--block-size', block_size
    said = lacuna(*again, status=2).stderr
    assert 'rotten: damaged' in said and 'edited' not in said and state() == before
    lacuna('repair', PARITY, status=1)
    lacuna(*again)
    lacuna('verify', PARITY)
    assert Path('rotten').read_bytes() == noise(100_000, 'rotten')


def test_protect_replaces_only_by_force_leaves_itself_out_and_keeps_private_data_private():
    put('open', 1000)
    put('private', 1000).chmod(0o600)
    os.mkfifo('pipe')
    assert 'pipe: left out' in lacuna('protect', '.', '-o', PARITY).stderr
    assert 'exists' in lacuna('protect', '.', '-o', PARITY, status=2).stderr
    assert '2 files' in lacuna('protect', '.', PARITY, '-o', PARITY, '--force').stdout
    assert stat.S_IMODE(PARITY.stat().st_mode) == 0o600
    lacuna('verify', PARITY)


@pytest.mark.parametrize('line, complaint', [
    ('protect file', 'needs -o'), ('protect nowhere -o p', 'No such file'),
    ('protect file -o folder/p', 'is not below'), ('protect file -o file -f', 'one of the inputs'),
    ('protect . -o file -f', 'one of the inputs'),
    ('protect file -o folder', 'in the way'), ('protect file -o no/p', 'No such file'),
    ('protect folder -o folder/p', 'nothing to protect'),
    ('protect file -o p -r 0', 'percentage'), ('protect file -o p -r ten', 'percentage'),
    ('protect file -o p --block-size 1G', 'takes a size'), ('repair file', 'not a parity file'),
    ('repair file --rate 1M', 'not for a parity file'), ('verify nowhere', 'No such file'),
    ('verify file', 'nothing could be verified'), ('repair nowhere', 'no parity file or pool')])
def test_a_mistake_is_named_and_changes_nothing(line, complaint):
    put('file', 1000)
    os.mkdir('folder')
    before = state()
    assert complaint in lacuna(*line.split(), status=2).stderr
    assert state() == before


@pytest.mark.parametrize('name', ['tree/small', 'tree/medium'])
def test_nothing_is_written_through_a_link(name):
    make_tree()
    protect('tree')
    os.rename(name, '../outside')
    os.symlink('../../outside', name)
    rot('../outside/9' if Path(name).is_dir() else '../outside', flip(0))
    before = state('..')
    assert 'in its way' in lacuna('repair', PARITY, '--force', status=1).stdout
    assert state('..') == before


def forge(*entries, **options):
    PARITY.write_bytes(parity_format.write(entries, **options))


@pytest.mark.parametrize('name', ['../out', '{scratch}/out', 'a/../../out', 'a//b', '.', 'a/'])
def test_a_name_that_is_not_plain_is_refused(tmp_path, name):
    forge((os.fsencode(name.format(scratch=tmp_path)), 0o100644, 0, b'data'))
    before = state('..')
    assert 'malformed' in lacuna('repair', PARITY, '--force', status=2).stderr
    assert state('..') == before


def test_a_file_below_a_recorded_link_is_refused():
    forge((b'link', 0o120777, 0, b'..'), (b'link/out', 0o100644, 0, b'data'))
    lacuna('repair', PARITY, status=2)
    assert os.listdir('..') == ['home'] and os.listdir() == ['parity']


def test_a_restored_program_is_not_setuid():
    forge((b'program', 0o106755, 0, b'data'))
    lacuna('repair', PARITY)
    assert os.stat('program').st_mode == 0o100755


def test_a_later_version_is_refused_by_name():
    forge((b'file', 0o100644, 0, b'data'), version=2)
    for command in 'verify', 'repair', 'inspect':
        assert 'later version' in lacuna(command, PARITY, status=2).stderr


def entries_of(root):
    for path in sorted([Path(root), *Path(root).rglob('*')], key=lambda path: path.parts):
        status = path.lstat()
        yield (bytes(path), status.st_mode, status.st_mtime_ns, os.readlink(bytes(path))
               if path.is_symlink() else path.is_file() and path.read_bytes())


def unpack_sample():
    run('tar', '-xpf', SAMPLE)


def test_the_manual_is_enough_to_write_the_same_bytes():
    unpack_sample()
    lacuna('protect', 'tree', '-o', 'new', '--block-size', 64)
    for written in Path('new').read_bytes(), PARITY.read_bytes():
        assert written == parity_format.write(entries_of('tree'), like=written)


def test_several_groups_are_dealt_as_the_manual_says():
    unpack_sample()
    PARITY.write_bytes(parity_format.write(entries_of('tree'), groups=3))
    before = state()
    lacuna('verify', PARITY)
    shutil.rmtree('tree')
    rot(PARITY, flip(100))
    mends(before)


def test_the_released_sample_restores_all_its_files_and_itself():
    unpack_sample()
    before = state()
    assert json.loads(lacuna('inspect', '--json', PARITY).stdout) == [{
        'path': 'parity', 'type': 'parity', 'status': 'intact', 'version': 1,
        'id': str(uuid.UUID(bytes=PARITY.read_bytes()[12:28])),
        'files': 4, 'length': 3305, 'block_size': 64,
        'groups': 1, 'k': 53, 'm': 80, 'records': 110, 'damaged_records': 0}]
    shutil.rmtree('tree')
    rot(PARITY, lambda data: data[1000:])
    lacuna('inspect', PARITY, status=1)
    mends(before)
