"""What rescue learns from container databases, and how swift.conf spares it the walk."""
import json
import os
import random
import shutil
import sys
from pathlib import Path

import pytest

from harness import SEED, lacuna, run
from swift_disks import disks_fixture  # noqa: F401
from swift_disks import (REPLICATED, Database, flip, part, remove, rescue, restored, stamp, states,
                         strip, tree)

pytestmark = pytest.mark.sanitize
WEEK = 7 * 24 * 3600
LINK = 'X-Object-Sysmeta-Symlink-Target'


def version(name, time, container='c'):
    return f'/a/\0versions\0{container}/\0{name}\0{9_999_999_999 - 1_700_000_000 - time}.99999'


def test_rows_show_what_no_file_is_left_of(disks):
    for name in ('kept', 'overwritten', 'deleted', 'made again', 'posted to', 'unlisted'):
        disks.put(name, b'old', 2)
    disks.put('unmarked', b'old', 2, durable=())
    Database(disks).add('kept', 'overwritten', 'deleted', 'unmarked', 'gone', time=2, size=7)
    second = Database(disks, disk=1).add('overwritten', time=3).add('posted to', time=2, posted=3)
    second.add('made again', deleted=True).add_pending('deleted', 3, deleted=1)
    second.add_pending('gone é', size=1 << 40)
    Database(disks, '/.expiring_objects/1700000000').add('1700000001-a/c/kept')
    report = rescue('-o', 'out', status=3)[0]
    assert {name[5:]: (entry['state'], entry['size']) for name, entry in report.items()} == {
        **dict.fromkeys(('kept', 'made again', 'unlisted', 'unmarked'), ('restored', 3)),
        'posted to': ('unchecked', 3), 'overwritten': ('lost', 0), 'gone': ('lost', 7),
        'gone é': ('lost', 1 << 40)}
    assert sorted(tree('out/a/c')) == ['kept', 'made again', 'posted to', 'unlisted', 'unmarked']


def test_the_expirers_queue_tells_what_has_expired_from_what_is_lost(disks, direct):
    past, future = 1_700_000_100, 4_000_000_000
    lost = ('not due', 'overwritten', 'posted to', 'called off', 'put off', 'popped', 'unqueued')
    rows = Database(disks).add('ex-pired', 'brought forward', 'kept', *lost)
    rows.add('overwritten', time=2).add('posted to', posted=2)
    disks.put('kept', b'x')
    queue, other = (Database(disks, '/.expiring_objects/1700000000', disk) for disk in (0, 1))
    queue.add(*(f'{past}-a/c/{name}' for name in ('ex-pired', 'kept', *lost[1:5])))
    queue.add(f'{future}-a/c/not due').add(f'{past}-a/c/popped', time=200, deleted=True)
    other.add(f'{past}-a/c/called off', f'{past}-a/c/put off', f'{future}-a/c/brought forward',
              time=2, deleted=True)
    other.add(f'{future}-a/c/put off', time=2).add_pending(f'{past}-a/c/brought forward', 2)
    assert states(status=3) == {'kept': 'restored', **dict.fromkeys(lost, 'lost')}
    report, messages = rescue('--list', *direct, '/a/c/ex-pired', status=1)
    assert not report and 'it has expired' in messages


def test_objects_without_a_database_are_counted(disks):
    for name in ('/a/c/o', '/a/d/o', '/a/d/p'):
        disks.put(name, b'x')
    Database(disks).add('o')
    assert 'may be missing unnoticed: 2' in rescue('--list')[1]


def test_a_dynamic_large_object_has_the_segments_that_its_container_lists(disks):
    disks.policy = REPLICATED
    now, database = 2 * WEEK, Database(disks, '/a/s')
    names = ('whole', 'last lost', 'deleted', 'reclaimed', 'late', 'early')
    for name in names:
        for number in (0, 2):
            disks.put(f'/a/s/{name}/{number}', b'%d' % number, now)
            database.add(f'{name}/{number}', time=now)
    for name in (*names, 'empty'):
        disks.put(name, b'', now, {'X-Object-Manifest': f's/{name}/'})
    database.add('last lost/3', time=now).add('deleted/3', time=now, deleted=True)
    for name, time in (('deleted', now - 1), ('reclaimed', 1), ('late', now - 1),
                       ('early', now + 1)):
        disks.put(f'/a/s/{name}/3', b'3', time)
    assert states('--prefix', '/a/c', status=3) == {
        **dict.fromkeys(('whole', 'deleted', 'reclaimed', 'empty'), 'restored'),
        'last lost': 'lost', 'late': 'unchecked', 'early': 'unchecked'}
    assert tree('out/a/c') == {**dict.fromkeys(('whole', 'deleted', 'reclaimed', 'late'), b'02'),
                               'early': b'023', 'empty': b''}
    assert 'may be short' not in rescue('--list', '--prefix', '/a/c/whole')[1]


def test_a_symlink_to_nothing_is_dangling_only_if_the_database_says_so(disks):
    disks.put('link', b'', 1, {LINK: 'd/target'})
    assert states(status=3) == {'link': 'lost'}
    database = Database(disks, '/a/d')
    assert states() == {'link': 'dangling'}
    database.add_pending('target')
    assert states(status=3) == {'link': 'lost'}


@pytest.mark.parametrize('statements', [
    ['UPDATE object SET deleted = 1, created_at = "1800000000.00000"'], ['DELETE FROM object'],
    ['DELETE FROM container_info'], ['UPDATE container_info SET metadata = "{"'],
    ['DROP TABLE object', '''CREATE VIEW object (name, created_at) AS WITH RECURSIVE endless(n) AS
        (SELECT 1 UNION ALL SELECT n FROM endless) SELECT count(*), 1 FROM endless'''],
    ['CREATE TABLE shard_range (deleted, name AS (hex(zeroblob(99999))))'],
    ['DROP TABLE object', 'CREATE VIRTUAL TABLE object USING fts4(name, created_at)',
     f'UPDATE container_info SET hash = "{0:032}"']], ids=range(7))
def test_a_database_that_is_not_as_swift_left_it_counts_for_nothing(disks, statements):
    disks.put('o', b'x')
    database = Database(disks).add('o', 'gone')
    for statement in statements:
        database.run(statement.replace('"', "'"))
    report, messages = rescue('-o', 'out', status=1)
    assert list(report) == ['/a/c/o'] and f'{database.path}: this container database' in messages


def test_no_damage_to_a_database_keeps_an_object_from_being_restored(disks):
    disks.put('o', b'x', policy=REPLICATED)
    rng, original = random.Random(SEED), Database(disks).add('o', 'p').add_pending('q').path
    used = [at for at, byte in enumerate(original.read_bytes()) if byte]
    os.mkfifo(original.with_name('pipe.db'))
    for number in range(300):
        copy = Path(shutil.copy(original, original.with_name(f'{number}.db')))
        flip(copy, rng.choice(used))
        pending = Path(shutil.copy(f'{original}.pending', f'{copy}.pending'))
        os.truncate(pending, rng.randrange(pending.stat().st_size))
    assert restored(status=3) == {'o': b'x'}


SHARDER = '''if True:
    import os, sys
    from swift.common.utils import ShardRange, Timestamp
    from swift.container.backend import ContainerBroker

    def make(number, account, container, *names):
        os.makedirs(f'node/d{number}/containers/1/000/{number:032}')
        broker = ContainerBroker(f'node/d{number}/containers/1/000/{number:032}/{number:032}.db',
                                 account=account, container=container)
        broker.initialize('1700000000.00000', 0)
        for name in names:
            broker.put_object(name, '1700000001.00000', 1, 'text/plain', 'etag')
            if name != names[-1]:
                broker.get_info()  # which empties the .pending file
        return broker

    root = make(0, 'a', 's é')
    root.merge_shard_ranges([
        ShardRange(f'.shards_a/{number}', Timestamp(1), *bounds, state=ShardRange.ACTIVE)
        for number, bounds in ((1, ('', '1')), (2, ('1', '')))])
    for number, names in ((1, ('0', '1')), (2, ('2', '3'))):
        make(number, '.shards_a', str(number), *names).set_sharding_sysmeta(
            'Quoted-Root', 'a/s%20%C3%A9')'''


def test_the_shards_that_swift_writes_stand_for_their_container(disks):
    pytest.importorskip('swift')
    run(sys.executable, '-c', SHARDER)
    disks.put('large', b'', 1, {'X-Object-Manifest': 's%20%C3%A9/'})
    segments = [disks.put(f'/a/s é/{number}', b'%d' % number) for number in range(4)]
    assert 'may be short' not in rescue('-o', 'out')[1] and tree('out/a/c') == {'large': b'0123'}
    remove(segments[3])
    assert [name for name, entry in rescue('--list', status=3)[0].items()
            if entry['state'] == 'lost'] == ['/a/c/large', '/a/s é/3']
    shutil.rmtree('node/d2/containers')
    assert 'may be short' in rescue('--list')[1]


def test_old_versions_have_readable_names_and_come_with_their_container(disks):
    disks.policy = REPLICATED
    for name, time in (('dir/doc', 1), ('dir/doc', 2), ('dir/doc/x', 1), ('other', 1),
                       ('é' * 127, 1)):
        disks.put(version(name, time), b'%d' % time, time)
    disks.put(version('other', 2), b'', 2,
              {'Content-Type': 'application/x-deleted;swift_versions_deleted=1'})
    disks.put(version('dir/doc', 1, container='c2'), b'elsewhere')
    disks.put('/a/attic/007dir/doc/1700000000.00000', b'0')
    disks.put('/a/attic/005other/1700000000.00000', b'0')
    Database(disks, Versions_Location='attic')
    report = rescue('-o', 'out', '--prefix', '/a/c/dir/')[0]
    assert tree('out/a') == {
        'c%lacuna-versions/dir/doc%lacuna-2023-11-14T22.13.21.00000Z': b'1',
        'c%lacuna-versions/dir/doc%lacuna-2023-11-14T22.13.22.00000Z': b'2',
        'c%lacuna-versions/dir/doc/x%lacuna-2023-11-14T22.13.21.00000Z': b'1',
        'attic/007dir/doc/1700000000.00000': b'0'}
    assert ('/a/c/dir/doc', stamp(2)) in [(entry['version_of'], entry['version_id'])
                                          for entry in report.values()]
    assert len(rescue('-o', 'out', '--prefix', '/a/c')[0]) == len(tree('out')) == 7
    assert f'/a/c/other?version-id={stamp(1)}\n' in lacuna('rescue', 'node', '--list').stdout


@pytest.fixture
def direct(disks):
    """The options for a lookup. Made disks have no salt. A walk would report the damaged file."""
    Path('swift.conf').write_bytes(
        b'\xef\xbb\xbf# salt\r\n[swift-hash]\r\n'
        b'Swift_Hash_Path_Suffix :\r\n[storage-policy:0]\r\nname = a\r\n')
    Database(disks, '/a/unrelated').path.write_bytes(b'damaged')
    return ['--swift-conf', 'swift.conf', '--prefix']


def test_swift_conf_leads_to_an_object_and_all_that_it_needs_without_a_walk(disks, direct):
    for name in ('o', 'o2', 'p', '/a/s/1', '/a/s/2', version('o', 1)):
        disks.put(name, name[-1].encode())
    disks.put('o dynamic', b'', 1, {'X-Object-Manifest': 's/'})
    disks.put_static('o static', [part('p', b'p')], 1)
    quarantined, _, lost = disks.put('o helped', b'helped')
    os.renames(quarantined.parent, f'node/d0/quarantined/objects-1/{quarantined.parent.name}')
    lost.unlink()
    Database(disks, Versions_Container='x').add('o', 'o2', 'o dynamic', 'o static', 'o helped', 'p')
    Database(disks, '/a/s', disk=4).add('1').add_pending('2')
    Database(disks, '/a/\0versions\0c').add(version('o', 1).split('/')[3])
    assert restored(*direct, '/a/c/o') == {'o': b'o', 'o2': b'2', 'o dynamic': b'12',
                                           'o static': b'p', 'o helped': b'helped'}
    assert len(tree('out/a/c%lacuna-versions')) == 1
    assert rescue('--list', *direct, '/a/c/o')[0] == rescue('--list', '--prefix', '/a/c/o',
                                                            status=1)[0]


def test_messages_call_a_version_by_its_objects_name(disks):
    remove(disks.put(version('o', 1), b'x')[1:])
    assert f'/a/c/o?version-id={stamp(1)}: cannot be restored' in rescue('-o', 'out', status=3)[1]


def test_a_doubled_percent_sign_in_the_salt_is_one(disks, direct):
    Path('swift.conf').write_text('[swift-hash]\nswift_hash_path_suffix = 5%%%%x%%\n')
    disks.salt = '5%%x%'
    disks.put('o', b'x')
    assert restored(*direct, '/a/c/o') == {'o': b'x'}


def test_what_a_lookup_cannot_answer_is_left_to_a_walk(disks, direct):
    for name in ('name', 'name2', '/a/s/1'):
        disks.put(name, b'x')
    strip(disks.put('bare', b'x', policy=REPLICATED))
    disks.put('dynamic', b'', 1, {'X-Object-Manifest': 's/'})
    assert 'were not looked for' in rescue('--list', *direct, '/a/c/name')[1]
    assert states(*direct, '/a/c/bare', status=3) == {'bare': 'unchecked'}
    assert restored(*direct, '/a/c/nam', status=1) == {'name': b'x', 'name2': b'x'}
    assert restored(*direct, '/a/c/dynamic', status=3) == {'dynamic': b'x'}

    disks.delete('na', 1)
    assert restored(*direct, '/a/c/na', status=1) == {'name': b'x', 'name2': b'x'}

    parts = [{**part('', b'x'), 'name': f'/many{number}/o'} for number in range(20)]
    for each in parts:
        disks.put(f'/a{each["name"]}', b'x', policy=REPLICATED)
    disks.put_static('wide', parts, 20)
    assert restored(*direct, '/a/c/wide', status=1) == {'wide': b'x' * 20}

    Path('swift.conf').write_text('[swift-hash]\nswift_hash_path_prefix = hush\n')
    report, messages = rescue('--list', *direct, '/a/c/name', status=1)
    assert len(report) == 2 and "another cluster's" in messages
    assert 'hush' not in messages + json.dumps(report)
