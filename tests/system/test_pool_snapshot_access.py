"""A snapshot gives a user nothing that the present denies, and root all that it holds."""
import errno
import os
import shutil
import stat
import struct

import pytest

from harness import run
from pools import need_root, tree_of

USER, TEAM = 4000, 4100
CAP_NET_RAW = struct.pack('<5I', 0x2000001, 1 << 13, 0, 0, 0)


def acl(tag, number, allowed):
    """A mode of 644, with one more entry, for a user (2) or a group (8)."""
    entries = sorted([(1, 6, -1), (tag, allowed, number), (4, 4, -1), (16, 4, -1), (32, 4, -1)])
    return struct.pack('<I', 2) + b''.join(struct.pack('<HHi', *entry) for entry in entries)


def error_of(action, groups=()):
    """The errno that an action gives an ordinary user, or 0."""
    if (child := os.fork()) == 0:
        status = 255
        try:
            os.setgroups(groups)
            os.setgid(USER)
            os.setuid(USER)
            action()
            status = 0
        except OSError as error:
            status = error.errno
        finally:
            os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def as_user(*options):
    return ['setpriv', f'--reuid={USER}', f'--regid={USER}', '--clear-groups', *options]


@pytest.fixture
def root(pool):
    need_root()
    return pool.create(3, 2, 1).mount('allow_other').mnt


def make(path, mode=0o644):
    path.parent.mkdir(0o755, exist_ok=True)
    path.write_text('secret')
    path.chmod(mode)
    return path


def save_anew(file):
    make(file.with_name('draft'), 0o600).rename(file)


def remake_directory(file):
    shutil.rmtree(file.parent)
    make(file, 0o600)


def move_to_closed(path):
    closed = path.parent.parent / f'closed {path.parent.name} {path.name}'
    closed.mkdir(0o700)
    return path.rename(closed / 'moved')


def close_by_other_link(file):
    os.link(file, file.with_name('link'))
    file.unlink()
    file.with_name('link').chmod(0o600)


def then_deleted(close):
    def close_and_delete(file):
        close(file)
        shutil.rmtree(file.parent)
    return close_and_delete


CLOSINGS = {
    'chmod': lambda file: file.chmod(0o600),
    'chmod of the directory': lambda file: file.parent.chmod(0o700),
    'chown': lambda file: (file.chmod(0o604), os.chown(file, 0, USER)),
    'ACL': lambda file: os.setxattr(file, 'system.posix_acl_access', acl(2, USER, 0)),
    'renamed': lambda file: file.rename(file.with_name('other')).chmod(0o600),
    'directory renamed': lambda file: file.parent.rename(f'{file.parent}.old').chmod(0o700),
    'moved': move_to_closed,
    'replaced': save_anew,
    'directory replaced': remake_directory,
    'other link': close_by_other_link,
    'deleted from a closed directory': lambda file: (file.unlink(), file.parent.chmod(0o700)),
    'replaced, then renamed': lambda file: (save_anew(file), file.rename(f'{file}.old')),
    'changed, replaced, then deleted': lambda file: (file.chmod(0o664), save_anew(file),
                                                     file.unlink()),
    'directory replaced by a closed one, then deleted': lambda file: (
        shutil.rmtree(file.parent), file.parent.mkdir(0o700), file.parent.rmdir()),
    'moved, then deleted': lambda file: move_to_closed(file).unlink(),
}
CLOSINGS |= {f'{name}, then deleted': then_deleted(CLOSINGS[name])
             for name in ('chmod', 'chmod of the directory', 'ACL', 'renamed', 'replaced')}

HARMLESS = {
    'unchanged': lambda file: None,
    'written': lambda file: file.write_text('new'),
    'deleted': lambda file: file.unlink(),
    'written, then deleted': then_deleted(lambda file: file.write_text('new')),
    'replaced, then deleted in the open': lambda file: (file.unlink(), make(file).unlink()),
    'directory deleted': lambda file: shutil.rmtree(file.parent),
    'moved in the open': lambda file: file.rename(file.parent.parent / 'elsewhere'),
    'ACL for another': lambda file: os.setxattr(file, 'system.posix_acl_access', acl(2, 1, 0)),
}


@pytest.mark.sanitize
def test_a_snapshot_is_closed_by_whatever_closes_the_present_file(pool, root):
    changes = CLOSINGS | HARMLESS
    for name in changes:
        os.setxattr(make(root / name / 'file'), 'user.note', b'secret')
    before, view = tree_of(root), root / '.snapshots/then'
    pool.snapshot('create', 'then')

    def errors():
        return {name: {error_of((view / name / 'file').read_text),
                       error_of(lambda: os.getxattr(view / name / 'file', 'user.note'))}
                for name in changes}

    assert errors() == {name: {0} for name in changes}  # and the kernel has cached what it can
    for name, change in changes.items():
        change(root / name / 'file')
    expected = {name: {errno.EACCES if name in CLOSINGS else 0} for name in changes}
    assert tree_of(view) == before
    assert errors() == expected
    pool.remount('allow_other')
    assert errors() == expected


def test_a_closed_directory_hides_its_names_even_from_a_process_below_it(pool, root):
    (root / 'home').mkdir(0o755)
    make(root / 'home/inner/file')
    (root / 'home/link').symlink_to('secret')
    pool.snapshot('create', 'then')
    home = root / '.snapshots/then/home'
    inner = os.open(home / 'inner', os.O_PATH)
    uses = [lambda: os.listdir(home), (home / 'inner').stat, (home / 'link').readlink,
            lambda: os.open('file', os.O_RDONLY, dir_fd=inner), (home / 'absent').lstat]
    try:
        assert list(map(error_of, uses)) == [0, 0, 0, 0, errno.ENOENT]
        (root / 'home').chmod(0o700)
        tree_of(home)
        assert set(map(error_of, uses)) == {errno.EACCES}
        (root / 'home').chmod(0o755)
        assert list(map(error_of, uses)) == [0, 0, 0, 0, errno.ENOENT]
    finally:
        os.close(inner)


def test_groups_and_capabilities_count_as_they_do_in_the_present(pool, root):
    for name in 'granted', 'refused':
        make(root / name)
    make(root / 'opened', 0o600)
    pool.snapshot('create', 'then')
    view = root / '.snapshots/then'
    os.chown(root / 'granted', 0, TEAM)
    (root / 'granted').chmod(0o640)
    os.setxattr(root / 'refused', 'system.posix_acl_access', acl(8, TEAM, 0))
    (root / 'opened').chmod(0o644)

    assert [[error_of((view / name).read_text, groups) for groups in ([], [TEAM])]
            for name in ('granted', 'refused', 'opened')] == \
        [[errno.EACCES, 0], [0, errno.EACCES], [errno.EACCES] * 2]
    backup = as_user('--inh-caps=+dac_read_search', '--ambient-caps=+dac_read_search')
    assert run(*backup, 'cat', view / 'granted').stdout == 'secret'


def test_a_snapshot_confers_no_privilege_and_root_still_restores_them_all(pool, root):
    (root / 'bin').mkdir(0o755)
    for name, mode in ('plain', 0o755), ('setuid', 0o4755), ('setgid', 0o2755), ('caps', 0o755):
        shutil.copy(shutil.which('id'), root / 'bin' / name)
        (root / 'bin' / name).chmod(mode)
    os.setxattr(root / 'bin/caps', 'security.capability', CAP_NET_RAW)
    for name, mode in ('deleted', 0o666), ('closed', 0o666), ('kept', 0o666), ('private', 0o600):
        os.mknod(root / 'bin' / name, stat.S_IFCHR, os.stat('/dev/null').st_rdev)
        (root / 'bin' / name).chmod(mode)
    before, view = tree_of(root / 'bin'), root / '.snapshots/then/bin'
    pool.snapshot('create', 'then')
    for name in 'setuid', 'setgid', 'caps', 'deleted', 'private':
        (root / 'bin' / name).unlink()
    (root / 'bin/closed').chmod(0o644)

    run('cp', '-a', view, root / 'restored')
    assert tree_of(root / 'restored') == before
    assert run(*as_user(), view / 'plain', '-u').stdout == f'{USER}\n'
    for name in 'setuid', 'setgid', 'caps':
        assert error_of(lambda: os.execv(view / name, ['id'])) == errno.EACCES
        assert error_of((view / name).read_bytes) == 0
    os.listdir(view)
    assert [error_of(lambda: os.open(view / name, os.O_WRONLY))
            for name in ('deleted', 'closed', 'kept')] == [errno.EACCES, errno.EACCES, 0]
    assert error_of((view / 'private').stat) == 0
