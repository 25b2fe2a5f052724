"""What servers and their administrators expect of a mount."""
import mmap
import os

import pytest

from harness import run
from pools import MIB, wait_until

pytestmark = pytest.mark.sanitize


@pytest.fixture
def mnt(pool):
    return pool.create(3, 2, 1).mount().mnt


def succeeds(call, *arguments):
    try:
        call(*arguments)
    except OSError:
        return False
    return True


@pytest.mark.parametrize('cached_before', [False, True])
def test_what_a_mapping_wrote_is_no_hole(pool, mnt, cached_before):
    path = mnt / 'file'
    path.touch()
    os.truncate(path, MIB)
    if cached_before:
        path.read_bytes()
    with open(path, 'r+b') as file, mmap.mmap(file.fileno(), MIB) as mapping:
        mapping[MIB // 2] = 1
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) <= MIB // 2
        assert os.lseek(file.fileno(), MIB // 2, os.SEEK_HOLE) > MIB // 2
        run('cp', path, pool.root / 'copy')
        assert (pool.root / 'copy').read_bytes() == mapping[:]
    with open(path, 'rb') as file:
        wait_until(lambda: os.lseek(file.fileno(), 0, os.SEEK_DATA) == MIB // 2, 'holes show')


def test_a_mount_without_a_majority_is_writable_once_the_disks_arrive(pool):
    pool.create()
    for member in pool.members[:3]:
        member.rename(f'{member} away')
    pool.mount()
    with pytest.raises(OSError, match='Read-only'):
        (pool.mnt / 'file').touch()
    for member in pool.members[:3]:
        os.rename(f'{member} away', member)
    wait_until(lambda: succeeds((pool.mnt / 'file').touch), 'it can be written')
