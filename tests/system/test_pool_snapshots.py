"""Snapshots and clones, through the command and a real mount."""
import contextlib
import errno
import json
import mmap
import os
import re
import shutil
import select
import signal
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from harness import LACUNA, lacuna, run
from pools import KIB, MIB, NOBODY, disk_usage, need_root, noise, tree_of, wait_until, write_synced

# user::rw-, user:1234:r--, group::r--, mask::r--, other::---
ACL = struct.pack('<I' + 'HHi' * 5, 2, 1, 6, -1, 2, 4, 1234, 4, 4, -1, 16, 4, -1, 32, 0, -1)


def names(pool):
    return [snapshot['name'] for snapshot in listed(pool)]


def listed(pool):
    return json.loads(pool.snapshot('list', '--json').stdout)['snapshots']


def diff(pool, *snapshots):
    return sorted(tuple(line.split('\t'))
                  for line in pool.snapshot('diff', *snapshots).stdout.splitlines())


def live(pool):
    write_synced(pool.mnt / 'commit', b'')
    return sum(data['live'] for data in pool.status()['data'])


def plant(root):
    (root / 'folder/deep').mkdir(parents=True)
    (root / 'folder/large').write_bytes(noise(3 * MIB))
    (root / 'small').write_bytes(b'small')
    os.link(root / 'small', root / 'folder/deep/link')
    (root / 'symlink').symlink_to('small')
    os.mkfifo(root / 'fifo')
    with open(root / 'sparse', 'wb') as file:
        os.pwrite(file.fileno(), b'middle', MIB)
        file.truncate(2 * MIB)
    os.setxattr(root / 'small', 'user.note', b'kept')
    os.setxattr(root / 'folder/large', 'system.posix_acl_access', ACL)
    os.utime(root / 'folder', ns=(1, 2))


def wreck(root):
    with open(root / 'small', 'ab') as file:
        file.write(b' and more')
    with open(root / 'sparse', 'r+b') as file:
        file.write(noise(2 * MIB, 1))
    os.removexattr(root / 'small', 'user.note')
    shutil.rmtree(root / 'folder')
    (root / 'fifo').rename(root / 'symlink')
    (root / 'new').mkdir()


@pytest.mark.sanitize
@pytest.mark.threads
def test_a_snapshot_keeps_everything_through_m_losses_and_recovery(pool):
    plant(pool.create().mount().mnt)
    before = tree_of(pool.mnt)
    view = pool.mnt / '.snapshots/then'
    assert not view.exists()
    pool.snapshot('create', 'then')
    pool.kill()
    wreck(pool.mount().mnt)
    assert tree_of(view) == before and '.snapshots' not in os.listdir(pool.mnt)

    pool.umount()
    pool.lose(1, 4)
    pool.recover()
    assert tree_of(pool.mount().mnt / '.snapshots/then') == before
    assert os.listdir(view.parent) == ['then']


def test_ordinary_tools_work_from_a_snapshot_and_tell_it_from_the_present(pool):
    plant(pool.create().mount().mnt)
    (pool.mnt / 'fifo').unlink()
    before, view = tree_of(pool.mnt), pool.mnt / '.snapshots/then'
    pool.snapshot('create', 'then')
    copies = [pool.directory(name) for name in ('cp', 'rsync', 'tar')]
    run('cp', '-a', f'{view}/.', copies[0])
    run('rsync', '-aHAX', '--modify-window=-1', f'{view}/', copies[1])  # or it compares seconds
    run('bash', '-o', 'pipefail', '-c', 'tar -C "$0" -H posix --acls --xattrs -cS . | '
        'tar -C "$1" --acls --xattrs -xp', view, copies[2])
    for copy in copies:
        assert tree_of(copy) == before
        assert (copy / 'small').samefile(copy / 'folder/deep/link')
    run('diff', '-r', view, pool.mnt)

    # The size and the times are the same, so only the inode's number tells them apart.
    status = (pool.mnt / 'small').stat()
    (pool.mnt / 'small').write_bytes(b'SMALL')
    os.utime(pool.mnt / 'small', ns=(status.st_atime_ns, status.st_mtime_ns))
    run('diff', '-r', view, pool.mnt, status=1)
    assert ('changed', '/small') in diff(pool, 'then')
    run('cp', view / 'small', pool.mnt / 'small')
    run('diff', '-r', view, pool.mnt)


def test_every_change_to_a_snapshot_gives_erofs(pool):
    plant(pool.create(3, 2, 1).mount().mnt)
    pool.snapshot('create', 'then')
    view = pool.mnt / '.snapshots/then'
    before, file = tree_of(view), view / 'small'
    atime = file.stat().st_atime_ns
    for change in (lambda: file.open('r+b'), lambda: os.truncate(file, 0), file.unlink,
                   lambda: file.chmod(0), lambda: os.utime(file), (view / 'x').touch,
                   (view / 'x').mkdir, (view / 'folder/deep').rmdir, view.rmdir, view.parent.rmdir,
                   (view.parent / 'x').mkdir, lambda: (view / 'x').symlink_to('y'),
                   lambda: os.setxattr(file, 'user.x', b''),
                   lambda: os.removexattr(file, 'user.note'),
                   lambda: file.rename(pool.mnt / 'x'), lambda: view.rename(view.parent / 'x'),
                   lambda: (pool.mnt / 'sparse').rename(file),
                   lambda: view.parent.rename(pool.mnt / 'x'),
                   lambda: os.link(file, pool.mnt / 'x'),
                   lambda: os.link(pool.mnt / 'small', view / 'x')):
        with pytest.raises(OSError) as caught:
            change()
        assert caught.value.errno == errno.EROFS
    for path in file, view, view.parent:
        for options in ['-k', 1, '-m', 2], ['--inherit']:
            assert 'Read-only' in lacuna('policy', path, *options, status=2).stderr
    assert tree_of(pool.remount().mnt / '.snapshots/then') == before
    assert file.stat().st_atime_ns == atime


def test_a_snapshot_has_what_was_stored_through_a_mapping(pool):
    (pool.create(3, 2, 1).mount().mnt / 'file').write_bytes(bytes(100))
    with open(pool.mnt / 'file', 'r+b') as file, mmap.mmap(file.fileno(), 100) as mapping:
        mapping[:6] = b'before'
        pool.snapshot('create', 'then')
        mapping[:6] = b'later.'
    assert (pool.mnt / '.snapshots/then/file').read_bytes()[:6] == b'before'


def is_flushing(daemon):
    """The thread that does so has only the FUSE device open, and waits uninterruptibly."""
    with contextlib.suppress(OSError):
        return any(len(os.listdir(task / 'fd')) == 1 and ') D ' in (task / 'stat').read_text()
                   for task in Path(f'/proc/{daemon.pid}/task').iterdir())


DIRTY_A_MAPPING = """
import mmap, sys
with open(sys.argv[1], 'r+b') as file, mmap.mmap(file.fileno(), 0) as mapping:
    print(flush=True)
    sys.stdin.readline()
    mapping.write(b'x' * len(mapping))
    print(flush=True)
    sys.stdin.read()
"""


def test_a_daemon_killed_while_it_flushes_a_mapping_fails_the_snapshot_and_lets_go(rig):
    """So small a pool buffers only a few runs, and the flush must wait for the frozen disks.

    They freeze before a page is dirty, as the kernel may write back at any moment. If it does, the
    stores may have to wait too, and never end.
    """
    pool = rig.pool(3, 2, 1, size=128 * MIB).mount()
    write_synced(pool.mnt / 'file', bytes(32 * MIB))
    user = subprocess.Popen([sys.executable, '-c', DIRTY_A_MAPPING, pool.mnt / 'file'],
                            stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    try:
        user.stdout.readline()
        with contextlib.ExitStack() as thaw:
            for disk in pool.disks:
                run('fsfreeze', '--freeze', disk.path)
                thaw.callback(run, 'fsfreeze', '--unfreeze', disk.path)
            os.write(user.stdin.fileno(), b'\n')
            select.select([user.stdout], [], [], 5)
            create = subprocess.Popen([LACUNA, 'snapshot', 'create', pool.path, 'cut short'])
            wait_until(lambda: is_flushing(pool.daemon), 'it flushes', 100)
            pool.daemon.kill()
        assert create.wait(100) == 2
        lacuna('mount', pool.path, pool.mnt)
        pool.reap(-signal.SIGKILL)
    except BaseException:
        run('umount', '--force', '--lazy', '--no-canonicalize', pool.mnt, status=None)
        raise
    finally:
        user.kill()
        user.communicate()
    assert names(pool) == [] and (pool.mnt / 'file').stat().st_size == 32 * MIB


def test_an_open_file_in_a_deleted_snapshot_gives_no_other_bytes(pool):
    (pool.create(3, 2, 1).mount().mnt / 'file').write_bytes(noise(MIB))
    pool.snapshot('create', 'name')
    with open(pool.mnt / '.snapshots/name/file', 'rb', buffering=0) as file:
        (pool.mnt / 'file').write_bytes(noise(MIB, 1))
        pool.snapshot('delete', 'name')
        assert not (pool.mnt / '.snapshots/name').exists()
        pool.snapshot('create', 'name')
        for use in (file.read, lambda: os.listxattr(file.fileno()),
                    lambda: os.getxattr(file.fileno(), 'user.note')):
            with pytest.raises(OSError, match='Stale'):
                use()
    assert (pool.mnt / '.snapshots/name/file').read_bytes() == noise(MIB, 1)


@pytest.mark.sanitize
def test_bad_names_are_refused_and_odd_ones_are_data(pool):
    pool.create(3, 2, 1).snapshot('create', 'taken')
    for name, cause in [('', 'empty'), ('.', "'.'"), ('..', "'..'"), ('a/b', 'slash'),
                        ('x' * 256, 'too long'), ('taken', 'is taken')]:
        assert cause in pool.snapshot('create', name, status=2).stderr
    for action in 'delete', 'diff', 'rollback':
        assert 'no snapshot named' in pool.snapshot(action, 'absent', status=2).stderr
    pool.snapshot('delete', 'taken', 'absent', status=2)
    pool.snapshot('delete', 'taken', '--dry-run', status=2)
    assert names(pool) == ['taken']

    odd = b"-\xff\x1b[2J\n'; DROP TABLE x;%s\\"
    shown = "-\\xff\\x1b[2J\\x0a'; DROP TABLE x;%s\\\\"
    assert pool.snapshot('create', '--', odd).stdout == shown + '\n'
    pool.snapshot('create', 'x' * 255)
    assert names(pool) == ['taken', shown, 'x' * 255] and shown in pool.snapshot('list').stdout
    assert odd in os.listdir(bytes(pool.mount().mnt / '.snapshots'))
    pool.snapshot('delete', '--', odd, 'taken', 'x' * 255)

    defaults = [pool.snapshot('create').stdout.strip() for _ in range(2)]
    assert names(pool) == defaults
    assert all(re.fullmatch(r'@GMT-\d{4}(\.\d\d){2}-\d\d(\.\d\d){2}', name) for name in defaults)


def test_only_the_owner_makes_or_deletes_snapshots(pool):
    need_root()
    pool.create(3, 2, 1).mount('allow_other').snapshot('create', 'kept')
    home = pool.home_of_nobody()
    for _ in 'mounted', 'not':
        for action in ('create', 'new'), ('delete', 'kept'):
            refusal = run('setpriv', f'--reuid={NOBODY}', f'--regid={NOBODY}', '--clear-groups',
                          home / 'lacuna', 'snapshot', action[0], pool.path, action[1], status=2,
                          env={**os.environ, 'LD_LIBRARY_PATH': str(home)})
            assert 'Permission denied' in refusal.stderr
        assert names(pool) == ['kept']
        if pool.daemon:
            pool.umount()


@pytest.mark.sanitize
def test_diff_names_what_was_added_removed_changed_and_renamed(pool):
    root = pool.create(3, 2, 1).mount().mnt
    (root / 'dir').mkdir()
    for name in 'read', 'removed', 'written', 'moved', 'both', 'saved', 'tagged', 'dir/inner':
        (root / name).write_text(name)
    pool.snapshot('create', 'old')
    assert diff(pool, 'old') == []

    pool.remount()
    (root / 'read').read_text()
    (root / 'removed').unlink()
    (root / 'written').write_text('other')
    (root / 'moved').rename(root / 'tab\there')
    (root / 'both').rename(root / 'both2').chmod(0o600)
    (root / 'draft').write_text('new')
    (root / 'draft').rename(root / 'saved')
    os.setxattr(root / 'tagged', 'user.tag', b'')
    (root / 'dir').rename(root / 'folder')
    os.link(root / 'read', root / 'linked')
    (root / 'added').touch()
    expected = sorted([
        ('added', '/added'), ('added', '/linked'), ('removed', '/removed'), ('changed', '/'),
        ('changed', '/written'), ('changed', '/both2'), ('changed', '/saved'),
        ('changed', '/tagged'), ('renamed', '/moved', '/tab\\x09here'),
        ('renamed', '/both', '/both2'), ('renamed', '/dir', '/folder')])
    assert diff(pool, 'old') == expected
    pool.snapshot('create', 'new')
    (root / 'folder/inner').unlink()
    pool.umount()
    assert diff(pool, 'old', 'new') == expected
    assert diff(pool, 'new') == [('changed', '/folder'), ('removed', '/folder/inner')]
    assert {('added', '/removed'), ('renamed', '/folder', '/dir')} < set(diff(pool, 'new', 'old'))


@pytest.mark.sanitize
def test_rollback_keeps_the_present_and_later_snapshots(pool):
    plant(pool.create().mount().mnt)
    first, files = tree_of(pool.mnt), pool.status()['files']
    pool.snapshot('create', 'first')
    wreck(pool.mnt)
    second = tree_of(pool.mnt)
    pool.snapshot('create', 'second')
    (pool.mnt / 'last').write_text('last')
    last = tree_of(pool.mnt)
    assert 'unmount it' in pool.snapshot('rollback', 'first', status=2).stderr

    pool.umount()
    assert 'before-rollback-1' in pool.snapshot('rollback', 'first').stdout
    assert listed(pool)[-1]['frees'] == len('last') and pool.status()['files'] == files
    assert tree_of(pool.mount().mnt) == first
    assert [tree_of(pool.mnt / '.snapshots' / name) for name in names(pool)] == \
        [first, second, last]
    assert diff(pool, 'first') == [] and ('added', '/folder/large') in diff(pool, 'second')


def test_rollback_gives_a_new_ctime_to_what_it_changes_and_to_nothing_else(pool):
    root = pool.create(3, 2, 1).mount('strictatime').mnt
    for name in 'read', 'written', 'deleted', 'moved':
        (root / name).write_text(name)
    before = {path.name: path.stat() for path in root.iterdir()}
    pool.snapshot('create', 'then')
    (root / 'read').read_text()
    (root / 'written').write_text('damaged')
    (root / 'deleted').unlink()
    last_change = (root / 'moved').rename(root / 'other').stat().st_ctime_ns
    pool.umount()
    pool.snapshot('rollback', 'then')

    after = {path.name: path.stat() for path in pool.mount().mnt.iterdir()}
    assert all(after[name].st_mtime_ns == before[name].st_mtime_ns for name in before)
    assert after.pop('read').st_ctime_ns == before['read'].st_ctime_ns
    assert all(status.st_ctime_ns > last_change for status in after.values())


@pytest.mark.threads
def test_status_says_which_snapshot_fills_a_pool_and_deleting_it_frees_the_room(pool):
    pool.create(sizes=['12m'] * 3, k=2, m=1).mount().snapshot('create', 'innocent')
    write_synced(pool.mnt / 'large', noise(12 * MIB))
    pool.snapshot('create', 'the hog')
    (pool.mnt / 'large').unlink()
    assert live(pool) == 12 * MIB and not pool.status()['snapshots']['fill_pool']
    with pytest.raises(OSError, match='No space'), open(pool.mnt / 'rest', 'wb', 0) as file:
        for _ in range(200):
            file.write(noise(128 * KIB))

    status = pool.status()
    assert status['snapshots'] == {'count': 2, 'held': 12 * MIB, 'fill_pool': True}
    assert [snapshot['frees'] for snapshot in listed(pool)] == [0, 12 * MIB]
    assert 'Snapshots fill the pool' in pool.run('status').stdout
    run('bash', '-c', status['advice'][-1]['command'].replace('lacuna', str(LACUNA), 1))
    assert names(pool) == ['innocent']
    write_synced(pool.mnt / 'again', noise(10 * MIB))


def test_space_comes_back_unasked_after_a_deletion_and_a_kill(pool):
    pool.create(3, 2, 1).mount()
    write_synced(pool.mnt / 'file', noise(8 * MIB))
    pool.snapshot('create', 'then')
    (pool.mnt / 'file').unlink()
    pool.snapshot('delete', 'then')
    pool.kill()
    pool.mount()
    wait_until(lambda: disk_usage(*pool.members) < 2 * MIB, 'the space is back')


def test_every_job_covers_a_snapshot_and_keeps_it_shared(pool):
    pool.create(members=7).mount()
    (pool.mnt / 'file').write_bytes(noise(8 * MIB))
    run('cp', pool.mnt / 'file', pool.mnt / 'clone')
    before = tree_of(pool.mnt)
    pool.snapshot('create', 'then')
    (pool.mnt / 'clone').unlink()
    os.truncate(pool.mnt / 'file', 3 * MIB)

    pool.run('replace', pool.members[0], pool.disk())
    pool.run('remove', pool.members[1])
    del pool.members[:2]
    lacuna('policy', pool.mnt, '-k', 3, '-m', 3)
    pool.run('rebalance')
    pool.fragments(0)[0].write_bytes(b'')
    pool.run('scrub', status=1)
    pool.run('repair')
    assert live(pool) == 8 * MIB
    pool.umount()
    pool.lose(1, 2, 3)
    assert tree_of(pool.mount().mnt / '.snapshots/then') == before


@pytest.mark.sanitize
@pytest.mark.threads
def test_cp_takes_no_room_unless_the_copy_needs_more_parity(pool):
    root = pool.create().mount().mnt
    data = noise(5 * MIB + 1)
    (root / 'file').write_bytes(data)
    run('cp', root / 'file', root / 'clone')
    pool.snapshot('create', 'then')
    run('cp', root / '.snapshots/then/file', root / 'restored')
    assert live(pool) == len(data)

    (root / 'vault').mkdir()
    lacuna('policy', root / 'vault', '-k', 3, '-m', 3)
    run('cp', root / 'file', root / 'vault/copy')
    with open(root / 'clone', 'r+b') as file:
        file.write(b'changed')
    assert live(pool) == 2 * len(data) + 7
    pool.remount()
    assert (root / 'clone').read_bytes() == b'changed' + data[7:]
    assert (root / 'file').read_bytes() == (root / 'restored').read_bytes() == data
    pool.umount()
    pool.lose(0, 2, 5)
    assert (pool.mount().mnt / 'vault/copy').read_bytes() == data
