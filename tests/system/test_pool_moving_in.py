"""Moving all that the members' disks hold into the pool leaves the pool's own files in place."""
import shutil

import pytest

from harness import run
from pools import KIB, Pool, noise, tree_of, write_synced

MOVERS = {'mv': 'mv "$0"/* "$1"',
          'rsync': 'rsync -a --remove-source-files "$0"/ "$1"',
          'rsync in place': 'rsync -a --inplace --remove-source-files "$0"/ "$1"'}


def furnished_disks(pool, below):
    """Each disk has files whose names sort before and after the member's."""
    disks, files = [pool.directory(f'disk{index}', '16M') for index in range(3)], {}
    for disk in disks:
        pool.members.append(disk / below)
        pool.members[-1].mkdir(exist_ok=True)
        for name in f'album of {disk.name}', f'video of {disk.name}':
            files[name] = noise(300 * KIB, name)
            (disk / name).write_bytes(files[name])
    return disks, files


def names_in(pool):
    return {path for member in pool.members for path in member.rglob('*')
            if 'lacuna.' in str(path.relative_to(member)) and path.is_file()}


@pytest.mark.parametrize('below', ['.', 'member'])
@pytest.mark.parametrize('mover', MOVERS)
def test_no_file_of_the_owners_or_of_a_member_is_lost(pool, mover, below):
    disks, files = furnished_disks(pool, below)
    pool.run('create', *pool.members)
    write_synced(pool.mount().mnt / 'earlier', noise(300 * KIB))
    for disk in disks:
        own = names_in(pool)
        assert run('sh', '-c', MOVERS[mover], disk, pool.mnt, status=None).returncode != 0
        assert names_in(pool) >= own
    pool.umount()
    pool.run('scrub')

    pool.mount()
    places = [pool.mnt] + disks * (mover == 'rsync in place')  # which gives up at the label
    assert {path.name: path.read_bytes() for place in places
            for path in place.glob('* of disk*')} == files
    assert not [path for path in pool.mnt.rglob('*') if path.is_file() and path.stat().st_size
                and path.name not in (*files, 'earlier')]


def test_members_go_on_when_their_empty_directories_have_been_moved_in(pool):
    pool.create(3, 2, 1).mount()
    for member in pool.members:
        (member / 'lacuna.data').rmdir()
    write_synced(pool.mnt / 'file', noise(900 * KIB))
    assert pool.status()['state'] == 'healthy'
    assert (pool.remount().mnt / 'file').read_bytes() == noise(900 * KIB)


@pytest.mark.parametrize('mover', ['mv', 'rsync'])
def test_a_pool_directory_on_a_members_disk_outlasts_the_move(pool, mover):
    disks, files = furnished_disks(pool, 'member')
    pool.path = disks[0] / 'pool'
    pool.run('create', *pool.members, '--force')
    pool.mount()
    own = set(pool.path.iterdir())
    for disk in disks * 2:
        run('sh', '-c', MOVERS[mover], disk, pool.mnt, status=None)
    assert set(pool.path.iterdir()) >= own and pool.status()['mountpoint']
    pool.remount()
    assert {name: (pool.mnt / name).read_bytes() for name in files} == files
    pool.run('scrub')


def test_another_pool_and_the_own_directory_on_another_disk_can_be_backed_up(pool):
    other = Pool(pool.directory('other')).create(3, 2, 1)
    write_synced(other.mount().mnt / 'file', noise(300 * KIB))
    other.umount()
    pool.create(k=2, m=1, sizes=['16M'] * 3).mount()
    run('rsync', '-a', other.root, pool.mnt)
    assert tree_of(pool.mnt / 'other', times=False) == tree_of(other.root, times=False)
    shutil.copy(pool.path / 'members', pool.mnt)
