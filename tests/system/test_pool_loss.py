"""The main job on a real mount: lose members, replace them, lose the database, and recover."""
import errno
import json
import os
import shutil
import signal
import subprocess
import threading
import time

import pytest

from harness import CODES, LACUNA, SOURCE, lacuna, run
from pools import (HEADERS, KIB, MIB, disk_usage, empty, is_mounted, noise, tree_of, wait_until,
                   write_synced)


def survive_two_losses_twice(pool, expected):
    pool.lose(0, 1)
    assert tree_of(pool.remount().mnt) == expected
    assert 'DEGRADED' in pool.run('status', status=1).stdout
    assert not any(pool.members[0].iterdir()) and not any(pool.members[1].iterdir())

    pool.run('replace', pool.members[0], pool.members[0], status=1)
    assert not any(pool.members[1].iterdir())
    pool.umount()
    pool.run('replace', pool.members[1], pool.members[1])

    pool.lose(2, 3)
    pool.recover()
    assert tree_of(pool.mount().mnt) == expected


def test_the_header_tree_and_a_large_file_survive(pool):
    pool.create().mount()
    run('cp', '-a', HEADERS, pool.mnt)
    pool.umount()
    headers = tree_of(HEADERS)
    live = sum(facts[-2] for facts in headers.values() if len(facts) == 7)
    assert disk_usage(*pool.members) <= 1.1 * 6 / 4 * live

    large = pool.directory('plain') / 'large'
    with open(large, 'wb') as file:
        for seed in range(30):
            file.write(noise(10 * MIB + 1, seed))
    run('cp', '-a', large, pool.mount().mnt)
    expected = tree_of(large.parent)
    expected.update({f'include/{name}': facts for name, facts in headers.items()})
    run('mkdir', pool.root / 'plain/include')
    run('touch', '-r', HEADERS, pool.root / 'plain/include')
    if os.geteuid() != 0:
        for facts in expected.values():
            facts[1:3] = os.geteuid(), os.getegid()
    expected['include'] = tree_of(pool.root / 'plain')['include']
    survive_two_losses_twice(pool, expected)
    run('diff', '-r', '--no-dereference', HEADERS / 'linux', pool.mnt / 'include/linux')


@pytest.mark.sanitize
@pytest.mark.parametrize('code', CODES)
def test_every_code_survives_and_is_repaired(pool, code):
    pool.create(code=code).mount()
    run('tar', '-cf', pool.root / 'tree.tar', '-C', HEADERS, 'asm-generic')
    run('tar', '-xf', pool.root / 'tree.tar', '-C', pool.mnt)
    write_synced(pool.mnt / 'large', noise(9 * MIB + 7))
    expected = tree_of(pool.mnt)
    assert [data['policy']['code'] for data in pool.status()['data']] == [code]

    fragment = pool.fragments(5)[0]
    database, stored, label = json.loads(
        lacuna('inspect', '--json', pool.path, fragment, pool.members[5]).stdout)
    assert {entry['code'] for entry in database['runs']} == {code}
    assert {entry['oti'] for entry in stored['runs']} <= \
        {entry['oti'] for entry in database['runs']}
    assert set(database['runs'][0]) == set('run segment code k m position length live oti'.split())
    assert set(database) == set('path type status runs more'.split())
    assert set(label) == set('path type status version pool member'.split())
    assert label['member'] == pool.status()['members'][5]['id']

    sound = fragment.read_bytes()
    fragment.write_bytes(sound[:3000] + b'?' + sound[3001:-5000])
    report = pool.run('scrub', status=1).stdout
    assert fragment.name in report and str(pool.members[5]) in report
    pool.run('repair')
    assert fragment.read_bytes() == sound

    survive_two_losses_twice(pool, expected)
    run('tar', '--compare', '-f', pool.root / 'tree.tar', '-C', pool.mnt)


@pytest.mark.sanitize
def test_past_the_tolerance_reads_give_eio_and_the_file_can_be_deleted(pool):
    data = noise(4 * MIB)
    write_synced(pool.create().mount().mnt / 'the file', data)
    pool.umount()
    pool.lose(0, 1, 2)
    assert pool.status()['state'] == 'data-lost'
    assert 'beyond repair: /the file' in pool.run('scrub', status=3).stdout

    outcomes = set()
    with open(pool.mount().mnt / 'the file', 'rb', buffering=0) as file:
        for offset in range(0, len(data), 32 * KIB):
            try:
                outcomes.add(os.pread(file.fileno(), 4 * KIB, offset) == data[offset:][:4 * KIB])
            except OSError as error:
                outcomes.add(errno.errorcode[error.errno])
    assert outcomes == {True, 'EIO'}
    with pytest.raises(OSError, match='Read-only'):
        (pool.mnt / 'the file').unlink()
    (pool.remount('degraded').mnt / 'the file').unlink()
    assert not any(pool.remount('degraded').mnt.iterdir())


def test_with_too_few_members_recover_exits_3_and_makes_nothing(pool):
    pool.create().lose(0, 1, 2)
    pool.recover(status=3)
    assert not pool.path.exists()


@pytest.mark.threads
def test_a_read_that_meets_damage_heals_it(pool):
    data = noise(2 * MIB)
    write_synced(pool.create().mount().mnt / 'file', data)
    pool.umount()
    fragment = pool.fragments(0)[0]
    sound = fragment.read_bytes()
    fragment.write_bytes(sound[:9000] + bytes(100) + sound[9100:])
    assert (pool.mount().mnt / 'file').read_bytes() == data
    wait_until(lambda: fragment.read_bytes() == sound, 'the fragment is healed')
    wait_until(lambda: pool.status()['state'] == 'healthy', 'the pool is healthy')
    assert pool.status()['members'][0]['errors']['checksum'] == 1


def test_members_that_swap_paths_are_known_by_their_labels(pool):
    data = noise(MIB)
    write_synced(pool.create().mount().mnt / 'file', data)
    pool.umount()
    first, second = pool.members[:2]
    first.rename(pool.root / 'aside')
    second.rename(first)
    (pool.root / 'aside').rename(second)
    assert (pool.mount().mnt / 'file').read_bytes() == data
    pool.run('scrub')


def test_a_directory_that_takes_a_members_place_during_a_mount_stays_empty(pool):
    pool.create().mount()
    write_synced(pool.mnt / 'before', noise(MIB))
    pool.members[0].rename(pool.root / 'aside')
    pool.members[0].mkdir()
    write_synced(pool.mnt / 'after', noise(MIB))
    assert pool.status()['members'][0]['state'] == 'missing'
    assert not any(pool.members[0].iterdir())

    (pool.root / 'aside').rename(pool.members[0])
    assert pool.status()['state'] == 'healthy'
    pool.umount()
    log = pool.log.read_text()
    assert log.count('disk 0 is missing') == 1 and log.count('disk 0 is online') == 1


def test_a_member_that_turns_read_only_is_reported_and_gone_around(pool):
    pool.create(sizes=['64M'] * 6).mount()
    write_synced(pool.mnt / 'before', noise(MIB))
    run('mount', '-o', 'remount,ro', pool.members[0])
    write_synced(pool.mnt / 'after', noise(MIB, 1))
    assert pool.status()['members'][0]['state'] == 'read-only'
    pool.umount()
    pool.lose(1, 2)
    assert (pool.mount().mnt / 'after').read_bytes() == noise(MIB, 1)
    assert (pool.mnt / 'before').read_bytes() == noise(MIB)


@pytest.fixture
def inner(pool):
    """Another pool, with a directory "slow" that stops answering when its daemon is stopped."""
    made = type(pool)(pool.directory('inner'))
    try:
        (made.create(2, 1, 1).mount().mnt / 'slow').mkdir()
        yield made
    finally:
        if made.daemon:
            made.daemon.send_signal(signal.SIGCONT)
        try:
            pool.clean_up()
        finally:
            made.clean_up()


@pytest.mark.threads
def test_a_member_that_stops_answering_holds_up_neither_reads_nor_unmounting(pool, inner):
    lacuna('create', pool.path, inner.mnt / 'slow', *[pool.disk() for _ in range(5)], '--force')
    write_synced(pool.mount().mnt / 'file', noise(3 * MIB))
    pool.remount()
    inner.daemon.send_signal(signal.SIGSTOP)
    assert (pool.mnt / 'file').read_bytes() == noise(3 * MIB)
    assert pool.status()['members'][0]['state'] == 'slow'

    # The kernel lets no process end while it waits for a reply that FUSE has begun.
    umount = subprocess.Popen([LACUNA, 'umount', pool.mnt])
    wait_until(lambda: not is_mounted(pool.mnt), 'it is unmounted')
    wait_until(lambda: (pool.path / 'pool.db-clean').exists(), 'the pool is closed')
    inner.daemon.send_signal(signal.SIGCONT)
    assert umount.wait(60) == 0
    pool.reap()


@pytest.mark.threads
def test_a_write_that_waits_for_a_member_holds_up_no_other_request(pool, inner):
    """With two members it cannot go around one, and waits until that is given up or answers."""
    lacuna('create', pool.path, inner.mnt / 'slow', pool.disk(), '--force')
    file = pool.mount().mnt / 'file'
    write_synced(file, b'')
    (pool.root / 'source').write_bytes(noise(16 * MIB))
    inner.daemon.send_signal(signal.SIGSTOP)
    writer = subprocess.Popen(['dd', f'if={pool.root}/source', f'of={file}', 'bs=1M',
                               'conv=notrunc'])

    def stalled():
        size = file.stat().st_size
        time.sleep(1)
        return file.stat().st_size == size > 0

    wait_until(stalled, 'the write buffer is full')
    for number in range(50):
        assert not (pool.mnt / f'absent {number}').exists()
    assert writer.poll() is None
    inner.daemon.send_signal(signal.SIGCONT)
    assert writer.wait(60) == 0
    assert (pool.remount().mnt / 'file').read_bytes() == noise(16 * MIB)
    assert pool.status()['state'] == 'healthy'


@pytest.mark.sanitize
def test_kill_9_loses_nothing_that_was_synced(pool):
    pool.create()
    acknowledged = {}

    def write_until_the_mount_fails(prefix):
        try:
            while True:
                name, data = f'{prefix}-{len(acknowledged)}', os.urandom(300 * KIB)
                write_synced(pool.mnt / name, data)
                acknowledged[name] = data
                (pool.mnt / 'unsynced').write_bytes(data)
        except OSError:
            pass

    for life in range(5):
        pool.mount()
        writer = threading.Thread(target=write_until_the_mount_fails, args=[life])
        writer.start()
        wait_until(lambda: len(acknowledged) > 7 * life + 3, 'some files are written')
        pool.daemon.kill()
        writer.join()
        pool.kill()
    pool.lose(1, 4)
    pool.recover()
    pool.mount()
    assert {name: (pool.mnt / name).read_bytes() for name in acknowledged} == acknowledged


def test_asynchronous_direct_writes_honour_o_dsync(pool):
    write_synced(pool.create().mount().mnt / 'file', bytes(64 * KIB))
    run('fio', '--name=dsync', '--filename=file', '--size=64k', '--rw=write', '--ioengine=libaio',
        '--direct=1', '--sync=dsync', '--buffer_pattern=0x5a', cwd=pool.mnt)
    pool.kill()
    assert (pool.mount().mnt / 'file').read_bytes() == b'Z' * 64 * KIB


def test_small_syncs_beside_a_copy_outlast_a_kill_and_two_losses(pool):
    mnt = pool.create().mount().mnt
    copy, log = (os.open(mnt / name, os.O_WRONLY | os.O_CREAT) for name in ('copy', 'log'))
    os.fsync(log)
    for number in range(8):
        os.write(copy, noise(MIB))
        os.write(log, bytes([number]) * KIB)
        os.fsync(log)
    pool.kill(copy, log)
    pool.lose(0, 1)
    pool.recover()

    for options in ('ro', 'rw'):
        mnt = pool.mount(options).mnt
        assert (mnt / 'log').read_bytes() == b''.join(bytes([n]) * KIB for n in range(8))
        assert (8 * noise(MIB)).startswith((mnt / 'copy').read_bytes())
        pool.umount()


def test_writes_commit_without_being_synced(pool):
    pool.create().mount()
    log, = pool.members[0].glob('lacuna.journal/*.log.*')
    before = log.stat().st_size
    (pool.mnt / 'file').write_bytes(b'unsynced')

    # The commit's record, and then the empty one that follows it.
    wait_until(lambda: log.stat().st_size >= before + 8 * KIB, 'the log has two more records')
    pool.kill()
    assert (pool.mount().mnt / 'file').read_bytes() == b'unsynced'


@pytest.mark.threads
@pytest.mark.parametrize('ending', ['umount', 'SIGTERM'])
def test_plain_umount_and_sigterm_lose_nothing(pool, ending):
    (pool.create().mount().mnt / 'file').write_bytes(noise(MIB))
    if ending == 'umount':
        run('fusermount3', '-u', pool.mnt)
    else:
        pool.daemon.send_signal(signal.SIGUSR1)
        pool.status()
        pool.daemon.terminate()
    pool.reap()
    assert not is_mounted(pool.mnt)
    pool.recover(status=0)
    assert (pool.mount().mnt / 'file').read_bytes() == noise(MIB)


def test_a_file_unlinked_while_open_gives_its_space_back_after_a_kill(pool):
    descriptor = os.open(pool.create().mount().mnt / 'file', os.O_RDWR | os.O_CREAT)
    os.unlink(pool.mnt / 'file')
    os.write(descriptor, noise(8 * MIB))
    os.fsync(descriptor)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    assert os.pread(descriptor, 8 * MIB, 0) == noise(8 * MIB)
    assert os.fstat(descriptor).st_nlink == 0 and not any(pool.mnt.iterdir())
    pool.kill(descriptor)
    assert not any(pool.mount().mnt.iterdir())
    wait_until(lambda: disk_usage(*pool.members) < MIB, 'the space is back')
    assert pool.status()['files'] == 1


def test_a_copied_or_foreign_member_is_refused_by_name(pool):
    other = type(pool)(pool.directory('other')).create(2, 1, 1)
    pool.create()
    copy = shutil.copytree(pool.members[0], pool.root / 'copy')
    for arguments in (['recover', pool.root / 'new', *pool.members, copy],
                      ['recover', pool.root / 'new', *pool.members, other.members[0]],
                      ['add', pool.path, copy], ['add', pool.path, other.members[0]],
                      ['replace', pool.path, pool.members[1], other.members[0]]):
        assert str(arguments[-1]) in lacuna(*arguments, status=2).stderr
    assert not (pool.root / 'new').exists()

    empty(pool.members[1])
    shutil.copytree(other.members[0], pool.members[1], dirs_exist_ok=True)
    foreign = tree_of(pool.members[1])
    write_synced(pool.mount().mnt / 'file', b'data')
    assert pool.status()['members'][1]['cause'] == 'holds a member of another pool'
    pool.umount()
    assert tree_of(pool.members[1]) == foreign

    empty(pool.members[1])
    shutil.copytree(pool.members[0], pool.members[1], dirs_exist_ok=True)
    assert 'copies of one member' in pool.run('mount', pool.mnt, status=2).stderr


def test_quickstart_tells_its_story_to_the_end(tmp_path):
    if not os.access('/dev/fuse', os.W_OK):
        pytest.skip('needs /dev/fuse')
    output = run(SOURCE / 'tools/quickstart', HEADERS / 'linux',
                 env={**os.environ, 'LACUNA_BUILD': str(LACUNA.parent), 'TMPDIR': str(tmp_path)})
    assert '$ lacuna recover pool' in output.stdout and 'Nothing was lost' in output.stdout
    assert not any(tmp_path.iterdir())
