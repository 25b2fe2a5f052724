"""Bad input to the pool commands: exit 2, a message that names the cause, and nothing changed."""
import ctypes
import json
import os
import socket

import pytest

from harness import LACUNA, lacuna, run
from pools import is_mounted, tree_of, write_synced

pytestmark = pytest.mark.sanitize


@pytest.mark.parametrize('arguments, cause', [
    ('new a b c -k 3 -m 1', 'need 4 members'),
    ('new a b c -k 0', "not '0'"),
    ('new a b c -m 0', "not '0'"),
    ('new a b c -m 3', 'at least 4 members'),
    ('new a b c -k -1', "not '-1'"),
    ('new a b c -k 99999999999999999999', '-k takes'),
    ('new a b c -k two', "not 'two'"),
    ('new a', 'at least 2 members'),
    ('new a b c --code raptor', "'raptor'"),
    ('new a b --code ldpc-triangle', 'rs'),
    ('new a b a', 'a is named twice'),
    ('new a b link', 'link is named twice'),
    ('new a b b/inner', 'inside'),
    ('a a b c', 'named twice'),
    ('new a b nowhere', 'nowhere: No such file'),
    ('new a b file', 'file is not a directory'),
    ('new a b taken1', 'taken1 already belongs to a pool'),
    ('nowhere/new a b c', 'nowhere/new: No such file'),
    ('old a b c', 'old is not empty'),
])
def test_create_refuses(tmp_path, arguments, cause):
    for name in 'a', 'b', 'b/inner', 'c', 'taken1', 'taken2':
        (tmp_path / name).mkdir()
    (tmp_path / 'link').symlink_to('a')
    (tmp_path / 'file').touch()
    lacuna('create', 'old', 'taken1', 'taken2', cwd=tmp_path)
    before = tree_of(tmp_path)
    assert cause in lacuna('create', *arguments.split(), cwd=tmp_path, status=2).stderr
    assert tree_of(tmp_path) == before


@pytest.mark.parametrize('members, policy', [(2, '1+1'), (3, '2+1'), (4, '2+2'), (14, '10+2')])
def test_create_chooses_k_and_m(pool, members, policy):
    result = lacuna('create', pool.path, *[pool.disk() for _ in range(members)])
    assert f'rs {policy} on {members} members' in result.stdout
    assert 'shares a device' in result.stderr


@pytest.mark.parametrize('command', ['status', 'scrub', 'repair', 'rebalance', 'mount', 'add',
                                     'remove'])
@pytest.mark.parametrize('path', ['nowhere', 'mount point'])
def test_a_mistyped_pool_creates_nothing(pool, command, path):
    more = [pool.directory('more')] if command in ('mount', 'add', 'remove') else []
    before = tree_of(pool.root)
    assert 'not a pool' in lacuna(command, path, *more, cwd=pool.root, status=2).stderr
    assert tree_of(pool.root) == before


def test_a_daemon_takes_relative_paths_and_refuses_a_second_mount(pool):
    pool.create().mount().umount()
    lacuna('mount', pool.path.name, pool.mnt.name, cwd=pool.root)
    write_synced(pool.mnt / 'file', b'data')
    second = pool.directory('second')
    assert 'already mounted' in pool.run('mount', second, status=2).stderr
    assert 'already mounted' in pool.run('recover', *pool.members, status=2).stderr
    assert 'in use through another pool directory' in \
        lacuna('recover', pool.root / 'twin', *pool.members, status=2).stderr
    assert not is_mounted(second) and not (pool.root / 'twin').exists()
    assert 'own mount' in pool.run('add', pool.mnt, status=2).stderr
    with open(pool.mnt / 'file'):
        assert 'in use' in lacuna('umount', pool.mnt, status=2).stderr
    lacuna('umount', f'{pool.mnt.name}/', cwd=pool.root)
    assert not (pool.path / 'control').exists() and (pool.path / 'pool.db-clean').exists()
    assert 'no pool is mounted' in lacuna('umount', pool.mnt, status=2).stderr


def test_mount_refuses_bad_options_and_mount_points(pool):
    pool.create()
    assert "'fast'" in pool.run('mount', pool.mnt, '-o', 'ro,fast', status=2).stderr
    assert 'No such file' in pool.run('mount', pool.root / 'nowhere', status=2).stderr
    assert 'would hide' in pool.run('mount', pool.members[2], status=2).stderr


def test_a_read_only_mount_changes_no_member(pool):
    write_synced(pool.create().mount().mnt / 'file', b'data')
    pool.umount()
    before = [tree_of(member) for member in pool.members]
    assert (pool.mount('ro,nofail,x-systemd.automount').mnt / 'file').read_bytes() == b'data'
    with pytest.raises(OSError, match='Read-only'):
        (pool.mnt / 'file').unlink()
    pool.run('scrub')
    assert 'read-only' in pool.run('repair', status=2).stderr
    pool.umount()
    pool.run('scrub')
    assert [tree_of(member) for member in pool.members] == before


def xxh3(data):
    function = ctypes.CDLL('libxxhash.so.0').XXH3_64bits
    function.restype = ctypes.c_uint64
    return function(data, ctypes.c_size_t(len(data))).to_bytes(8, 'big')


@pytest.mark.parametrize('part', ['label', 'roster', 'database'])
def test_a_format_from_the_future_is_refused_by_name(pool, part):
    pool.create()
    if part == 'label':
        path = pool.members[3] / 'lacuna.label'
        fields = path.read_bytes()[:8] + b'\0\2' + path.read_bytes()[10:48]
        path.write_bytes(fields + xxh3(fields))
    elif part == 'roster':
        path = pool.path / 'members'
        path.write_text(path.read_text().replace('lacuna-pool 1', 'lacuna-pool 2'))
    else:
        path = pool.path / 'pool.db'
        image = path.read_bytes()
        page = image[:60] + (3).to_bytes(4, 'big') + image[64:4088]
        path.write_bytes(page + xxh3(page) + image[4096:])
    before = path.read_bytes(), [tree_of(member) for member in pool.members]
    for command in ['status'], ['repair'], ['mount', pool.mnt], ['recover', *pool.members]:
        assert 'later version' in pool.run(*command, status=2).stderr
    assert (path.read_bytes(), [tree_of(member) for member in pool.members]) == before


@pytest.mark.parametrize('label', [b'', b'LACUNAMB', bytes(56), 'fifo', 'link'])
def test_a_damaged_label_without_its_copy_makes_a_missing_member(pool, label):
    path = pool.create().members[0] / 'lacuna.label'
    path.rename(pool.root / 'elsewhere')
    if label == 'fifo':
        os.mkfifo(path)
    elif label == 'link':
        path.symlink_to(pool.root / 'elsewhere')
    else:
        path.write_bytes(label)
    member = pool.status()['members'][0]
    assert (member['state'], member['damaged_fragments']) == ('online', 1)

    path.with_name('lacuna.label-copy').unlink()
    assert pool.status()['members'][0]['state'] == 'missing'
    assert 'empty it' in pool.run('replace', path.parent, path.parent, status=2).stderr


def test_the_daemon_outlives_malformed_requests(pool):
    pool.create().mount()
    requests = [b'', b'\xff\n', b'[]\n', b'{"command": 1}\n', b'{"command": "dance"}\n',
                b'{"command": "replace", "paths": ["/"]}\n', b'{"command": "add", "paths": [1]}\n',
                b'{"command": "policy", "inode": 1, "k": -4}\n', b'{"command": "policy"}\n',
                b'{"command": "policy", "inode": 1, "code": 4294967297}\n']
    for request in requests:
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(pool.path / 'control'))
            client.sendall(request)
            client.shutdown(socket.SHUT_WR)
            reply = client.makefile().readline()
            assert not reply or list(json.loads(reply)) == ['error'], request
    assert pool.status()['state'] == 'healthy'


def test_names_of_any_bytes_are_printed_escaped(pool):
    odd = os.fsencode(pool.root) + b'/it\'s \x1b[31m"\\\n\xff'
    os.mkdir(odd)
    lacuna('create', pool.path, odd, pool.disk(), pool.disk())
    write_synced(os.fsencode(pool.mount().mnt) + b'/\x07\xfe\n', b'data' * 100)
    pool.umount()
    escaped = str(pool.root) + '/it\'s \\x1b[31m"\\\\\\x0a\\xff'
    assert pool.status()['members'][0]['path'] == escaped
    assert escaped in pool.run('status').stdout
    run('promtool', 'check', 'metrics', input=pool.run('status', '--prometheus').stdout)

    run('find', odd, '-mindepth', '1', '-delete')
    advice, = pool.status()['advice']
    run('bash', '-c', f'lacuna() {{ "$0" "$@"; }}; {advice["command"]}', LACUNA)
    pool.lose(0)
    run('find', odd, '-path', '*/lacuna.data/*', '-delete')
    assert 'beyond repair: /\\x07\\xfe\\x0a\n' in pool.run('scrub', status=3).stdout


def test_rates_are_taken_as_people_type_them(pool):
    pool.create(3, 2, 1)
    for rate in '50MB/s', '1.5G', '1T', '50 MiB/sec', '.5m', '900B/s', '50000000':
        pool.run('scrub', '--rate', rate)
    for rate in '50', '50/s', '50M/h', '50Mbps', 'fast':
        assert 'with its unit' in pool.run('scrub', '--rate', rate, status=2).stderr


def test_times_are_taken_as_people_type_them(pool):
    """The last option is wrong, so that nothing is mounted, and only the first fault is named."""
    def complaint(time):
        return pool.run('mount', pool.mnt, '-o', f'repair_after={time},odd', status=2).stderr

    for time in '15min', '2H', '1.5h', '1h30m', '2 days', '1w', 'Never':
        assert "'odd'" in complaint(time)
    for time in '15', '1h30', 'h', '-1s', '1y', '99999999999999w':
        assert 'repair_after takes a time' in complaint(time)


def test_mount_takes_the_options_of_every_o(pool):
    pool.create(3, 2, 1).run('mount', pool.mnt, '-o', 'ro', '-o', 'noexec', '-onosuid')
    flags = os.ST_RDONLY | os.ST_NOEXEC | os.ST_NOSUID
    assert os.statvfs(pool.mnt).f_flag & flags == flags


def without_streams(*arguments, **options):
    return run('sh', '-c', '"$0" "$@" <&- >&- 2>&-', LACUNA, *arguments, **options)


def test_closed_standard_streams_are_not_taken_by_the_pools_files(pool):
    without_streams('create', pool.path, pool.disk(), pool.disk())
    without_streams('scrub', pool.path)
    assert not pool.run('status').stderr
    without_streams('mount', pool.path, pool.mnt)
    run('flock', '--nonblock', pool.path / 'lock', 'true', status=1)
    write_synced(pool.mnt / 'file', b'data')
    without_streams('umount', pool.mnt)
    assert (pool.mount().mnt / 'file').read_bytes() == b'data'


@pytest.mark.parametrize('output', ['-', '/dev/stdout'])
def test_data_sent_to_a_closed_stream_is_an_error(tmp_path, output):
    (tmp_path / 'file').write_bytes(b'data')
    lacuna('encode', 'file', '.', '-k', 1, '-m', 1, cwd=tmp_path)
    without_streams('decode', *tmp_path.glob('*.lacuna'), '-o', tmp_path / 'copy')
    without_streams('decode', *tmp_path.glob('*.lacuna'), '-o', output, status=2)
