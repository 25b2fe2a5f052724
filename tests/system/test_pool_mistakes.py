"""The ordinary mistakes of a new owner destroy nothing, and get a message that names the cause."""
import os
import shutil
import zlib

import pytest

from harness import LACUNA, lacuna, run
from pools import MIB, NOBODY, need_root, noise, write_synced

DATA = noise(MIB)


def on_disks(pool, count=3):
    return pool.create(k=count - 1, m=1, sizes=['16M'] * count)


def test_create_refuses_a_directory_without_a_disk_of_its_own(pool):
    first, second = pool.disk('16M'), pool.disk('16M')
    halves = [pool.directory(second / name) for name in 'ab']
    for members, cause in (([first, second, pool.directory('unmounted')], 'not mounted'),
                           ([first, *halves], 'shares a device')):
        refusal = pool.run('create', *members, status=2).stderr
        assert cause in refusal and '--force' in refusal
        assert not pool.path.exists() and not list(pool.root.rglob('lacuna.*'))
    assert 'pool directory' in lacuna('create', second / 'pool', first, halves[0], status=2).stderr
    pool.run('create', first, *halves, '--force')


def test_a_directory_on_the_root_filesystem_is_refused(pool):
    """In a mount namespace of its own, whose root is a small disk with the system bound in."""
    root = pool.directory('root', '16M')
    result = run('unshare', '--mount', 'sh', '-ec', '''
        for top in /*; do
            if [ -L $top ]; then cp -P $top .; elif [ -d $top ]; then
                mkdir .$top; mount --rbind $top .$top
            fi
        done
        mkdir unmounted disk system; mount -t tmpfs -o size=16M disk disk
        mount -t tmpfs -o size=16M system system
        exec chroot . "$0" create /system/pool /disk /unmounted''', LACUNA, cwd=root, status=2)
    assert '/unmounted is on the root filesystem' in result.stderr


def test_a_mount_point_in_fstab_is_refused_while_nothing_is_mounted_there(pool):
    need_root()
    members = [pool.directory(name) for name in ('one', 'two')]
    (pool.root / 'fstab').write_text(f'LABEL=two {members[1]}/ ext4 nofail\n')
    result = run('unshare', '--mount', 'sh', '-ec', 'mount --bind fstab /etc/fstab; "$@"', 'sh',
                 LACUNA, 'create', pool.path, *members, cwd=pool.root, status=2)
    assert 'two is in /etc/fstab, but is not mounted' in result.stderr


@pytest.mark.parametrize('count', [2, 3])
@pytest.mark.parametrize('mounted', [False, True], ids=['closed', 'mounted'])
def test_add_and_replace_refuse_the_mount_point_of_a_disk_that_did_not_mount(pool, count, mounted):
    absent = on_disks(pool, count).members[-1]
    run('umount', absent)
    if mounted:
        pool.mount()
    assert 'may not be mounted' in pool.status()['members'][-1]['cause']
    assert '--force' in pool.run('replace', absent, absent, status=2).stderr
    for options in [], ['--spare']:
        assert '--force' in pool.run('add', absent, *options, status=2).stderr
    assert not list(absent.iterdir())
    pool.run('replace', absent, absent, '--force')


def test_a_successor_may_share_a_device_only_with_the_member_that_it_replaces(pool):
    disks = [pool.directory(name, '16M') for name in ('first', 'second')]
    old, other, new, beside = (pool.directory(disk / name) for name in 'ab' for disk in disks)
    pool.run('create', old, other)
    assert 'shares a device' in pool.run('replace', old, beside, status=2).stderr
    pool.run('replace', old, new)


def test_a_filesystem_that_shows_the_fragments_to_all_is_refused(pool):
    if not shutil.which('ntfs-3g'):
        pytest.skip('needs ntfs-3g')
    other, disk, image = pool.disk('16M'), pool.disk(), pool.root / 'image'
    run('truncate', '-s', '16M', image)
    run('mkntfs', '-qFf', image)
    pool.filesystems.append(disk)
    run('ntfs-3g', image, disk)
    assert 'umask=077' in pool.run('create', other, disk, status=2).stderr
    assert not list(pool.root.rglob('lacuna.*')) and not pool.path.exists()

    run('umount', disk)
    run('flock', image, 'true')
    run('ntfs-3g', image, disk, '-o', 'umask=077')
    pool.run('create', other, disk)
    assert 'other users' not in pool.run('status').stdout

    run('umount', disk)
    run('flock', image, 'true')
    run('ntfs-3g', image, disk)
    assert f'other users can read the fragments in {disk}' in pool.run('status').stdout
    assert 'umask=077' in pool.run('mount', pool.mnt, status=2).stderr
    pool.mount('ro').umount()

    # It has no fallocate either, and zeros would take no room where files are compressed.
    ballast = (disk / 'lacuna.reserve').read_bytes()
    assert len(zlib.compress(ballast)) > 0.9 * len(ballast)


def test_a_mount_closes_the_members_that_chmod_has_opened(pool):
    pool.create(3, 2, 1)
    run('chmod', '-R', 'a+rX', *pool.members)
    assert 'other users' in pool.run('status').stdout
    assert 'other users' not in pool.mount().run('status').stdout


@pytest.mark.parametrize('renamed', [2, 3])
def test_renamed_disks_are_first_of_all_advised_a_recovery(pool, renamed):
    write_synced(pool.create(3, 2, 1).mount().mnt / 'file', DATA)
    pool.umount()
    for index in range(renamed):
        pool.members[index] = pool.members[index].rename(pool.root / f'renamed {index}')
    assert pool.status()['advice'][0]['command'].startswith('lacuna recover')
    text = pool.run('status', status=3).stdout
    assert text.startswith('UNAVAILABLE') and (renamed < 3 or 'accept-loss' not in text)

    pool.run('recover', *pool.members)
    assert (pool.mount().mnt / 'file').read_bytes() == DATA


def test_data_that_no_missing_member_could_bring_back_is_called_lost(pool):
    write_synced(pool.create(3, 2, 1).mount().mnt / 'file', DATA)
    pool.umount()
    pool.members[0].rename(pool.root / 'renamed')
    for member, verdict in zip(pool.members[1:], ('UNAVAILABLE', 'DATA LOST')):
        for fragment in member.glob('lacuna.data/**/*.*'):
            fragment.unlink()
        assert verdict in pool.run('scrub', status=3).stdout


def test_a_lost_database_leaves_the_tolerance_unconfirmed_until_a_scrub(pool):
    pool.create(3, 2, 1)
    assert 'unconfirmed' not in pool.run('recover', *pool.members).stdout
    (pool.path / 'pool.db').unlink()
    assert 'lacuna scrub' in pool.run('status').stdout
    assert 'unconfirmed' in pool.run('recover', *pool.members).stdout
    assert 'unconfirmed' not in pool.run('scrub').stdout and not pool.status()['advice']


def test_a_recovery_is_advised_only_where_a_pool_directory_may_have_been(pool):
    pool.create(3, 2, 1).mount().umount()
    for path, cause in (pool.members[0], 'is a member'), (pool.mnt, 'no pool is mounted there'):
        complaint = lacuna('status', path, status=2).stderr
        assert cause in complaint and 'recover' not in complaint
    assert 'is a member' in lacuna('recover', *pool.members, status=2).stderr
    (pool.path / 'members').unlink()
    assert 'lacuna recover' in pool.run('status', status=2).stderr
    shutil.rmtree(pool.path)
    assert 'lacuna recover' in pool.run('status', status=2).stderr


def as_nobody(home, *arguments, **options):
    return run(home / 'lacuna', *arguments, user=NOBODY, group=NOBODY, extra_groups=[], cwd=home,
               env={**os.environ, 'LD_LIBRARY_PATH': str(home)}, **options)


def test_a_user_without_the_rights_is_told_of_sudo(pool):
    need_root()
    home, fresh = pool.create(3, 2, 1).home_of_nobody(), [pool.directory(name) for name in 'ab']
    for command in (['status', pool.path], ['scrub', pool.path], ['mount', pool.path, pool.mnt],
                    ['recover', 'new', *pool.members], ['create', 'new', *fresh]):
        assert 'sudo' in as_nobody(home, *command, status=2).stderr
    pool.mount()
    for command in ['status', pool.mnt], ['policy', pool.mnt], ['umount', pool.mnt]:
        assert 'sudo' in as_nobody(home, *command, status=2).stderr


def test_whatever_root_does_on_a_users_pool_stays_the_users(pool):
    need_root()
    home = pool.home_of_nobody()
    pool.path, pool.members = home / 'pool', [pool.directory(home / name) for name in 'abc']
    for member in pool.members:
        os.chown(member, NOBODY, NOBODY)
    as_nobody(home, 'create', pool.path, *pool.members)

    write_synced(pool.mount().mnt / 'file', DATA)
    pool.run('add', pool.disk())
    pool.umount()
    pool.run('replace', pool.members[0], pool.disk())
    del pool.members[0]
    pool.recover(status=0)
    pool.run('rebalance')
    for directory in pool.path, *pool.members:
        assert {path.lstat().st_uid for path in [directory, *directory.rglob('*')]} == {NOBODY}
    as_nobody(home, 'repair', pool.path)
