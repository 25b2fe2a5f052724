"""Random operations on a mount and on a plain directory must have the same results.

Between rounds the pool is remounted, loses members, and is recovered, reshaped or rolled back.
Each of its snapshots must stay equal to a copy that was made of the plain directory.
A crowded pool has unequal members, and is rebalanced while it is full and holds many clones.
LACUNA_MODEL_ROUNDS asks for a longer run.
"""
import ctypes
import errno
import mmap
import os
import random
import shutil

import pytest

from harness import SEED, lacuna, run
from pools import KIB, MIB, noise, tree_of, write_synced

ROUNDS = int(os.environ.get('LACUNA_MODEL_ROUNDS', '10'))
LIBC = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
KEEP_SIZE, PUNCH_HOLE = 1, 2


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), 'from libc')


def opened(path, flags):
    return open(os.open(path, flags | os.O_RDWR | os.O_NOFOLLOW, 0o664), 'r+b', buffering=0)


def write(path, other, rng, flags=0):
    with opened(path, os.O_CREAT | flags) as file:
        file.seek(rng.randrange(400 * KIB))
        file.write(rng.randbytes(rng.randrange(rng.choice([100, 9 * KIB, 700 * KIB]))))
        if rng.random() < 0.1:
            os.fsync(file.fileno())


def read(path, other, rng):
    with opened(path, 0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return os.pread(file.fileno(), rng.randrange(300 * KIB), rng.randrange(500 * KIB))


def truncate(path, other, rng):
    with opened(path, 0) as file:
        file.truncate(rng.randrange(600 * KIB))


def fallocate(path, other, rng):
    with opened(path, 0) as file:
        checked(LIBC.fallocate(file.fileno(), rng.choice([0, KEEP_SIZE, KEEP_SIZE | PUNCH_HOLE]),
                               ctypes.c_int64(rng.randrange(500 * KIB)),
                               ctypes.c_int64(rng.randrange(200 * KIB))))


def copy_range(path, other, rng):
    with opened(path, 0) as source, opened(other, os.O_CREAT) as target:
        size, start, to = (rng.randrange(300 * KIB) for _ in range(3))
        while size and (done := os.copy_file_range(source.fileno(), target.fileno(), size,
                                                   start, to)):
            size, start, to = size - done, start + done, to + done


def write_mapped(path, other, rng):
    with opened(path, 0) as file:
        if size := os.fstat(file.fileno()).st_size:
            with mmap.mmap(file.fileno(), size) as mapping:
                start = rng.randrange(size)
                mapping[start:start + 9000] = rng.randbytes(min(9000, size - start))


def write_unlinked(path, other, rng):
    with opened(path, 0) as file:
        os.unlink(path)
        os.pwrite(file.fileno(), rng.randbytes(5000), 100)
        return file.read()


def rename(path, other, rng):
    checked(LIBC.renameat2(AT_FDCWD, bytes(path), AT_FDCWD, bytes(other), rng.choice([0, 0, 1, 2])))


def look(path, other, rng):
    status = path.lstat()
    return status.st_mode, status.st_nlink, path.is_dir() and sorted(os.listdir(path))


def set_times(path, other, rng):
    os.utime(path, ns=(rng.randrange(10**18), rng.randrange(10**18)), follow_symlinks=False)
    return path.lstat().st_atime_ns, path.lstat().st_mtime_ns


OPERATIONS = [write] * 6 + [read] * 3 + [rename] * 3 + [
    truncate, fallocate, copy_range, write_mapped, write_unlinked, look, look, set_times,
    lambda path, other, rng: write(path, other, rng, os.O_APPEND),
    lambda path, other, rng: write(path, other, rng, os.O_TRUNC),
    lambda path, other, rng: write(path, other, rng, os.O_EXCL),
    lambda path, other, rng: path.mkdir(),
    lambda path, other, rng: path.mkdir(),
    lambda path, other, rng: path.mkdir(),
    lambda path, other, rng: path.rmdir(),
    lambda path, other, rng: path.unlink(),
    lambda path, other, rng: os.link(path, other, follow_symlinks=False),
    lambda path, other, rng: path.symlink_to(f'nowhere {rng.random()}'),
    lambda path, other, rng: path.chmod(0o700 | rng.randrange(0o2000)),
    lambda path, other, rng: os.setxattr(path, f'user.{rng.randrange(3)}',
                                         rng.randbytes(rng.randrange(99)), rng.randrange(3)),
    lambda path, other, rng: os.removexattr(path, f'user.{rng.randrange(3)}'),
]


def outcome(root, seed):
    rng = random.Random(seed)
    path, other = (root.joinpath(*rng.choices('abcd', k=rng.choice([1, 2, 2, 3])))
                   for _ in range(2))
    try:
        return rng.choice(OPERATIONS)(path, other, rng)
    except OSError as error:
        return error.errno


def upset(pool, rng):
    """Leaves the pool unmounted, with two members lost at most."""
    for member in pool.status()['members']:
        if member['state'] == 'missing':
            pool.run('replace', member['path'], member['path'], status=None)
    if rng.random() < 0.4:
        lacuna('policy', pool.mnt, '-k', rng.randint(2, 4),
               '--code', rng.choice(['rs', 'ldpc-staircase', 'ldpc-triangle', 'rlnc']))
        pool.run('rebalance')
    assert pool.status()['tolerance'] == 2
    pool.umount()
    lost = rng.sample(range(6), rng.randrange(3))
    pool.lose(*lost)
    if rng.random() < 0.4:
        pool.recover(status=1 if lost else 0)


def crowd(pool, rng):
    """Every command has a time limit, so this also shows that the jobs end."""
    (directory := pool.mnt / 'crowd').mkdir()
    write_synced(directory / 'template', template := rng.randbytes(30 * KIB))
    with open(directory / 'template', 'rb') as source:
        for number in range(2000):
            with open(directory / str(number), 'wb') as clone:
                assert os.copy_file_range(source.fileno(), clone.fileno(), MIB, 0, 0) == 30 * KIB
    with open(directory / 'filler', 'wb', buffering=0) as filler:
        with pytest.raises(OSError) as full:
            for number in range(400):
                filler.write(noise(MIB, number))
        assert full.value.errno == errno.ENOSPC
        for offset in range(0, filler.tell(), MIB):
            filler_hole = ctypes.c_int64(offset), ctypes.c_int64(256 * KIB)
            LIBC.fallocate(filler.fileno(), KEEP_SIZE | PUNCH_HOLE, *filler_hole)
    pool.run('rebalance', status=None)
    pool.remount()
    assert all((directory / str(number)).read_bytes() == template for number in range(0, 2000, 9))
    shutil.rmtree(directory)


def take_snapshot(pool, plain, copies, rng):
    """Between one and three are kept, and then perhaps one that a rollback takes."""
    while len(kept := sorted(os.listdir(copies))) > 2:
        pool.snapshot('delete', name := rng.choice(kept))
        shutil.rmtree(copies / name)
    pool.snapshot('create', name := f'{rng.random()}')
    run('cp', '-a', plain, copies / name)


def roll_back(pool, plain, copies, name):
    plain.rename(copies / pool.snapshot('rollback', name).stdout.split()[-1])
    run('cp', '-a', copies / name, plain)


def compare(pool, rounds, crowded):
    rng = random.Random(SEED)
    plain, copies = pool.directory('plain'), pool.directory('copies')
    for root in plain, pool.mount().mnt:
        (root / 'a').mkdir()
        (root / 'b').mkdir()
    for _ in range(rounds):
        moment = rng.randrange(400)
        for step in range(400):
            if step == moment:
                take_snapshot(pool, plain, copies, rng)
            seed = rng.random()
            assert outcome(pool.mnt, seed) == outcome(plain, seed), f'operation {seed}'
        if crowded:
            crowd(pool, rng)
        upset(pool, rng)
        if rng.random() < 0.3:
            roll_back(pool, plain, copies, rng.choice(sorted(os.listdir(copies))))
        assert tree_of(pool.mount().mnt, times=False) == tree_of(plain, times=False)
        assert tree_of(pool.mnt / '.snapshots', times=False) == tree_of(copies, times=False)


@pytest.mark.sanitize
@pytest.mark.threads
def test_a_mount_behaves_as_a_plain_directory(pool):
    compare(pool.create(), ROUNDS, crowded=False)


def test_so_does_a_crowded_one(pool):
    pool.create(sizes=['24M', '24M', '32M', '32M', '48M', '64M'])
    compare(pool, max(ROUNDS // 10, 2), crowded=True)
