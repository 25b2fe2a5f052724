"""Runs in frames: a stored pool of them, and members that take direct I/O.

Until frames are released, running this file makes tests/samples/pool-frames.tar.gz anew.
"""
import json
import os
import random
import sys
import tempfile
from pathlib import Path

import pytest

from harness import LACUNA, SHM, SOURCE, lacuna, run
from pools import KIB, MIB, Pool, noise, write_synced

SAMPLE = SOURCE / 'tests/samples/pool-frames.tar.gz'

# At k = 2: aligned and unaligned runs of two groups, a short one with a checksum for each block,
# one with a checksum for each symbol, and one whose slots are longer than its symbols.
SIZES = {'aligned': 13 * 64 * KIB, 'unaligned': 800_000, 'short': 20_000, 'tight': 16_128,
         'ldpc/file': 70_000}


def content(name):
    """It compresses well, and no two blocks of it are alike."""
    blocks = (f'{name} {number}'.encode().ljust(4 * KIB, b'.') for number in range(256))
    return b''.join(blocks)[:SIZES[name]]


def make_sample():
    with tempfile.TemporaryDirectory(dir=SHM) as root:
        pool = Pool(Path(root))
        try:
            (pool.create(3, 2, 1).mount().mnt / 'ldpc').mkdir()
            lacuna('policy', pool.mnt / 'ldpc', '--code', 'ldpc-staircase')
            for name in SIZES:
                (pool.mnt / name).write_bytes(content(name))
                pool.remount()
            pool.umount()
            run('tar', '-czf', SAMPLE, '--sort=name', '-C', root,
                *(member.name for member in pool.members))
        finally:
            pool.clean_up()


@pytest.mark.sanitize
@pytest.mark.parametrize('lost', [(), (0,), (1,)])
def test_the_sample_of_frames_opens_whole(pool, lost):
    run('tar', '-xf', SAMPLE, '--no-same-owner', '-C', pool.root)
    pool.members = sorted(pool.root.glob('disk *'))
    for fragment in pool.fragments(2):
        [found] = json.loads(lacuna('inspect', '--json', fragment).stdout)
        assert (found['version'], found['status']) == (3, 'intact')
    pool.lose(*lost)
    lacuna('recover', pool.path, *pool.members, status=len(lost))
    assert ': 0 damaged fragments' in pool.run('scrub', status=len(lost)).stdout
    pool.mount('ro')
    assert all((pool.mnt / name).read_bytes() == content(name) for name in SIZES)


# Runs a program under a seccomp filter that answers io_uring_setup(), number 425, with EPERM.
WITHOUT_IO_URING = """
import ctypes, os, struct, sys
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, 425), (0x06, 0, 0, 0x50001), (0x06, 0, 0, 0x7fff0000)]
code = ctypes.create_string_buffer(b''.join(struct.pack('HBBI', *step) for step in steps))
program = struct.pack('HP', len(steps), ctypes.addressof(code))
assert ctypes.CDLL(None).prctl(22, ctypes.c_ulong(2), program) == 0
os.execv(sys.argv[1], sys.argv[1:])
"""


def read_here_and_there(path, data, count):
    chance = random.Random(1)
    with open(path, 'rb', buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        for offset in chance.sample(range(0, len(data), 4 * KIB), count):
            assert os.pread(file.fileno(), 4 * KIB, offset) == data[offset:offset + 4 * KIB]


@pytest.mark.parametrize('forbidden', [False, True])
def test_small_reads_fetch_little_with_or_without_io_uring(rig, forbidden):
    pool, data = rig.pool(3, 2, 1).mount(), noise(8 * MIB)
    write_synced(pool.mnt / 'file', data)
    pool.umount()
    for disk in pool.disks:
        disk.remount()
    if forbidden:
        pool.program = lambda: [sys.executable, '-c', WITHOUT_IO_URING, LACUNA]
    pool.mount()
    before = rig.counts()
    read_here_and_there(pool.mnt / 'file', data, 100)
    assert (rig.counts() - before).bytes_read < 100 * 24 * KIB
    if forbidden:
        files = Path(f'/proc/{pool.daemon.pid}/fd')
        assert 'io_uring' not in run('ls', '-l', files, status=None).stdout
    assert (pool.mnt / 'file').read_bytes() == data
    assert pool.status()['state'] == 'healthy'


def test_a_disk_that_dies_while_it_is_read_can_be_unmounted(rig):
    pool, data = rig.pool(3, 2, 1).mount(), noise(4 * MIB)
    write_synced(pool.mnt / 'file', data)
    read_here_and_there(pool.remount().mnt / 'file', data, 20)
    pool.disks[0].die()
    read_here_and_there(pool.mnt / 'file', data, 100)
    assert pool.status()['state'] == 'degraded'
    pool.disks[0].umount()
    assert (pool.mnt / 'file').read_bytes() == data


if __name__ == '__main__':
    make_sample()
