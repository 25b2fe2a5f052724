"""Archives that disagree although each matches its own ETag, and rescue --check."""
import os
import random
import struct
import zlib
from pathlib import Path

import pytest

from backend_fixtures import flipped, load_pyeclib
from harness import SEED, lacuna
from swift_disks import disks_fixture  # noqa: F401
from swift_disks import REPLICATED, driver, flip, md5, remove, rescue, restored, stamp, strip, tree

sanitize = pytest.mark.sanitize
SEGMENT, SEGMENTS = 3000, 4
DATA = random.Random(SEED).randbytes(SEGMENT * SEGMENTS - 7)


class Stored:
    """The object /a/c/o in a stock backend's archives, which can be changed before it is saved."""

    def __init__(self, k=6, m=3, ec_type='isa_l_rs_cauchy'):
        self.k, self.m, self.ec_type = k, m, ec_type
        self.driver = driver(ec_type, k, m)
        self.segments = [list(self.driver.encode(DATA[at:at + SEGMENT]))
                         for at in range(0, len(DATA), SEGMENT)]
        self.sound = self.archives()
        self.scheme = ['--ec-type', ec_type, '-k', k, '-m', m]

    def archives(self):
        return [b''.join(fragments) for fragments in zip(*self.segments)]

    def flip(self, index, segment=1):
        self.segments[segment][index] = flipped(self.segments[segment][index], 100)

    def reconstruct(self, index, sources):
        for fragments in self.segments:
            fragments[index], = self.driver.reconstruct([fragments[i] for i in sources], [index])

    def poison(self, damaged, rebuilt, segment=1):
        """Swift rebuilds archives from a damaged one, and then that one from them."""
        self.flip(damaged, segment)
        sources = [damaged] + [i for i in range(self.k + self.m) if i not in (damaged, *rebuilt)]
        for index in rebuilt:
            self.reconstruct(index, sources[:self.k])
        return self

    def save(self, disks):
        return [disks.write('o', index, f'{stamp(1)}#{index}#d.data', archive, {
            'X-Timestamp': stamp(1), 'ETag': md5(archive), 'X-Object-Sysmeta-Ec-Etag': md5(DATA),
            'X-Object-Sysmeta-Ec-Content-Length': len(DATA),
            'X-Object-Sysmeta-Ec-Frag-Index': index,
            'X-Object-Sysmeta-Ec-Scheme': f'{self.ec_type} {self.k}+{self.m}'})
            for index, archive in enumerate(self.archives())]


def decode(*arguments, status=0):
    result = lacuna('decode', *arguments, '-o', '-', status=status, text=False)
    return result.stdout, result.stderr.decode()


def check(status):
    return {file['path']: file['fault'] for entry in rescue('--check', status=status)[0].values()
            for file in entry['wrong']}


@sanitize
@pytest.mark.parametrize('k, m, damaged, rebuilt', [
    (6, 3, 1, [0]), (6, 3, 1, [0, 7]), (10, 4, 3, [0, 1, 2]), (2, 1, 0, []), (20, 4, 0, [1])])
def test_the_etag_finds_the_sound_archives_however_many_agree_with_the_wrong(disks, k, m, damaged,
                                                                             rebuilt):
    stored = Stored(k, m).poison(damaged, rebuilt)
    paths, wrong = stored.save(disks), sorted([damaged, *rebuilt])
    output, messages = decode(*paths)
    assert output == DATA and restored() == {'o': DATA}
    assert [index for index, path in enumerate(paths) if f'{path}: wrong' in messages] == wrong
    assert check(status=1) == {str(paths[index]): 'poisoned' for index in wrong}
    lacuna('rebuild', *paths, '-o', 'new')
    assert sorted(tree('new').values()) == sorted(stored.sound[index] for index in wrong)


@sanitize
def test_each_segment_may_have_wrong_archives_of_its_own(disks):
    stored = Stored(4, 2)
    for segment, damaged, rebuilt in ((0, 1, 0), (2, 2, 3)):
        other = Stored(4, 2).poison(damaged, [rebuilt], segment)
        stored.segments[segment] = other.segments[segment]
    assert decode(*stored.save(disks))[0] == DATA


@sanitize
def test_with_too_few_sound_archives_nothing_wrong_is_written_and_none_is_accused(disks):
    stored = Stored(4, 2).poison(1, [0])
    stored.flip(5)
    output, messages = decode(*stored.save(disks), status=3)
    assert output == DATA[:SEGMENT] and 'no choice among them' in messages
    assert check(status=3) == {} and restored(status=3) == {}


@sanitize
def test_without_an_etag_the_greatest_agreement_decides_and_a_tie_is_refused(disks):
    stored = Stored().poison(1, [0])
    paths = stored.save(disks)
    strip(paths)
    output, messages = decode(*paths, *stored.scheme, status=3)
    assert output == DATA[:SEGMENT] and 'disagree' in messages

    # The first subset has a majority of all, and another has more.
    stored = Stored(6, 4).poison(1, [0])
    paths = stored.save(disks)
    strip(paths)
    output, messages = decode(*paths, *stored.scheme)
    assert output == DATA and 'what most of them bear out' in messages


def test_one_fragment_that_lacuna_served_decides_what_would_be_a_tie(disks, monkeypatch):
    stored = Stored().poison(1, [0])
    monkeypatch.setenv('LACUNA_SERVE', stored.ec_type)
    serving = load_pyeclib().ECDriver(ec_type=stored.ec_type, k=stored.k, m=stored.m)
    served = [serving.encode(DATA[at:at + SEGMENT]) for at in range(0, len(DATA), SEGMENT)]
    for fragments, stamped in zip(stored.segments, served):
        fragments[8] = stamped[8]
    paths = stored.save(disks)
    strip(paths)
    output, messages = decode(*paths)
    assert output == DATA and 'Every segment matches its checksums' in messages
    lacuna('rebuild', *paths, '-o', 'new')
    assert sorted(tree('new').values()) == sorted(b''.join(each) for each in [*zip(*served)][:2])
    assert '"intact"' in lacuna('inspect', '--json', paths[8]).stdout
    flip(paths[8], 200)
    lacuna('inspect', paths[8], status=1)


@sanitize
def test_a_search_that_reaches_its_limit_gives_no_answer(disks):
    stored = Stored(20, 12)
    for index in range(0, 20, 2):
        stored.segments[0][index] = flipped(stored.segments[0][index], 90 + index)
    paths = stored.save(disks)
    strip(paths)
    assert 'limit of the search' in decode(*paths, *stored.scheme, status=3)[1]


@sanitize
def test_a_check_names_every_wrong_file_and_no_other(disks):
    sound = disks.put('sound', DATA)
    sound[0].unlink()
    assert check(status=0) == {} and lacuna('rescue', 'node', '--check').stdout == ''

    payload, padding = disks.put('payload', DATA)[2], disks.put('padding', DATA)[0]
    replica, bare = disks.put('replica', DATA, policy=REPLICATED)[1:]
    flip(payload, 200)
    flip(padding, 75)
    flip(replica, 200)
    strip([bare])
    wrong = dict.fromkeys(map(str, (payload, padding, replica, bare)), 'damaged')
    assert check(status=1) == wrong
    assert f'  damaged    {replica}\n' in lacuna('rescue', 'node', '--check', status=1).stdout

    lonely, *rest = disks.put('lonely', DATA)
    remove(rest)
    flip(lonely, 200)
    assert check(status=3) == {**wrong, str(lonely): 'damaged'}
    assert os.listdir() == ['node']


@sanitize
def test_a_check_tells_which_objects_cannot_spare_their_wrong_files(disks):
    for path in disks.put('hidden', DATA)[:2]:
        os.renames(path.parent, path.parents[4] / 'quarantined/objects-1' / path.parent.name)
    assert rescue('--check', status=1)[0]['/a/c/hidden']['state'] == 'fragile'

    first, second, _ = disks.put('scattered', DATA)
    flip(first, 200)
    assert rescue('--check', status=1)[0]['/a/c/scattered']['state'] == 'damaged'
    flip(second, second.stat().st_size - 10)
    report, messages = rescue('--check', '--prefix', '/a/c/s', status=1)
    assert report['/a/c/scattered']['state'] == 'fragile' and 'remove none' in messages


@sanitize
@pytest.mark.parametrize('attributes', [True, False])
def test_headers_from_before_liberasurecode_1_2_are_read_and_reproduced(disks, attributes):
    stored = Stored(4, 3, 'liberasurecode_rs_vand')
    stored.segments = [[each[:63] + struct.pack('=II', 0x010009, 0) + each[71:] for each in segment]
                       for segment in stored.segments]
    paths = stored.save(disks)
    if not attributes:
        strip(paths)
    step = len(stored.segments[0][0])
    flip(paths[0], step)  # the index
    flip(paths[1], 2 * step + 12)  # the segment's length
    flip(paths[2], 19)  # its top byte
    assert decode(*paths[:6], *stored.scheme)[0] == DATA
    lacuna('rebuild', *paths[:6], *stored.scheme, '-o', 'new')
    assert sorted(tree('new').values()) == sorted(stored.archives()[i] for i in (0, 1, 2, 6))


@sanitize
def test_stock_archives_need_none_of_the_stock_libraries(disks):
    """No liberasurecode before 1.7 has isa_l_rs_vand_inv, whose data fragments are ISA-L's."""
    for index, fragment in enumerate(driver('isa_l_rs_vand', 4, 2).encode(DATA)[:4]):
        meta = fragment[:54] + b'\x09' + fragment[55:59]
        Path(f'{index}').write_bytes(meta + fragment[59:67] + struct.pack('=I', zlib.crc32(meta)) +
                                     fragment[71:])
    assert decode(*'0123', '--ec-type', 'isa_l_rs_vand_inv', '-k', 4, '-m', 2)[0] == DATA

    for ec_type in ('isa_l_rs_vand', 'isa_l_rs_cauchy', 'liberasurecode_rs_vand'):
        result = lacuna('decode', *Stored(ec_type=ec_type).save(disks)[3:], '-o', '-', text=False,
                        env={**os.environ, 'LD_DEBUG': 'files'})
        assert result.stdout == DATA and b'libsqlite3' in result.stderr
        assert b'libisal' not in result.stderr and b'rs_vand.so' not in result.stderr
