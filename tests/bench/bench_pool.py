#!/usr/bin/python3
"""A 4+2 mount beside mergerfs, and beside itself with members lost.

    bench_pool.py [--directory DIR] [--passthrough PROGRAM] [--rounds N] [ROW...]

Each round runs every contender in turn, on a fresh filesystem, and checks what it reads back. The
figures are medians. DIR is a tmpfs by default; PROGRAM is libfuse's passthrough_ll example.

The peers run with glibc told to keep freed memory, as Lacuna tells it itself. "untuned" is mergerfs
without that.
"""
import argparse
import mmap
import os
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'system'))
from harness import SHM, run  # noqa: E402
from pools import HEADERS, KIB, MIB, Pool, noise  # noqa: E402

LARGE = 1024 * MIB
BLOCK = noise(MIB)
REQUEST = 128 * KIB  # as cat and cp read and write
KEEP_MEMORY = ['env', f'MALLOC_TRIM_THRESHOLD_={1024 * MIB}', f'MALLOC_MMAP_THRESHOLD_={32 * MIB}']
MERGERFS = ['mergerfs', '-o', 'cache.files=off,minfreespace=1M']


class Peer:
    """Another FUSE filesystem, over one plain directory."""

    def __init__(self, root, command):
        self.mnt, self.backing = root / 'mnt', root / 'backing'
        self.mnt.mkdir()
        self.backing.mkdir()
        self.command = command(self.backing)

    def mount(self):
        run(*self.command, self.mnt)
        return self

    def clean_up(self):
        run('fusermount3', '-u', self.mnt)

    def remount(self):
        self.clean_up()
        return self.mount()


def warm_memory(size):
    """A host takes back what its guest frees, and is slow to hand it out again. That is no cost of
    either contender, so memory is touched and freed just before each is timed."""
    mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def timed(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def write_large(path, size=LARGE):
    with open(path, 'wb', buffering=0) as file:
        for offset in range(0, size, REQUEST):
            file.write(memoryview(BLOCK)[offset % MIB:][:REQUEST])
        os.fsync(file.fileno())


def read_large(path):
    buffer = bytearray(REQUEST)
    with open(path, 'rb', buffering=0) as file:
        while file.readinto(buffer):
            pass


def check_large(path):
    with open(path, 'rb') as file:
        assert all(file.read(MIB) == BLOCK for _ in range(LARGE // MIB)), 'wrong bytes'


def large(fs, archive):
    yield 'write a large file, GB/s', LARGE / 1e9 / timed(write_large, fs.mnt / 'large')
    yield 'read it after a remount, GB/s', \
        LARGE / 1e9 / timed(read_large, fs.remount().mnt / 'large')
    check_large(fs.mnt / 'large')


def tree(fs, archive):
    files = len(run('tar', '-tf', archive).stdout.splitlines())
    yield 'untar the headers, files/s', files / timed(run, 'tar', '-xf', archive, '-C', fs.mnt)
    run('tar', '--compare', '-f', archive, '-C', fs.mnt, 'include/linux')
    yield 'rm -r them, files/s', files / timed(run, 'rm', '-r', fs.mnt / 'include')


def small(fs, archive):
    size, count, rng = 256 * MIB, 10000, random.Random(1)
    offsets = [offset * 4 * KIB for offset in rng.sample(range(size // (4 * KIB)), count)]
    write_large(fs.mnt / 'file', size)
    descriptor = os.open(fs.remount().mnt / 'file', os.O_RDWR)

    def read():
        for offset in offsets:
            start = offset % MIB
            assert os.pread(descriptor, 4 * KIB, offset) == BLOCK[start:start + 4 * KIB]

    def write(some, sync_each):
        for offset in some:
            os.pwrite(descriptor, BLOCK[:4 * KIB], offset)
            if sync_each:
                os.fsync(descriptor)
        os.fsync(descriptor)

    yield '4 KiB random reads/s', count / timed(read)
    yield '4 KiB random writes/s', count / timed(write, offsets, False)
    yield '4 KiB write and fsync, a second', 500 / timed(write, offsets[:500], True)
    os.close(descriptor)


def two_clients(fs, archive):
    def both(work):
        with ThreadPoolExecutor() as executor:
            list(executor.map(work, [fs.mnt / 'one', fs.mnt / 'two']))

    yield 'two clients write, GB/s', 2 * LARGE / 1e9 / timed(both, write_large)
    fs.remount()
    yield 'two clients read, GB/s', 2 * LARGE / 1e9 / timed(both, read_large)
    check_large(fs.mnt / 'two')


def losses(pool, archive):
    write_large(pool.mnt / 'large')
    healthy = timed(read_large, pool.remount().mnt / 'large')
    data_members = [i for i in range(6) if pool.fragments(i)[0].suffix in ('.0', '.1')]
    pool.lose(*data_members)
    yield 'read with two members lost / healthy read', \
        healthy / timed(read_large, pool.remount().mnt / 'large')
    check_large(pool.mnt / 'large')

    # Rebuilding a member reads k fragments of everything: as many bytes as the file has.
    member = pool.members[data_members[0]]
    yield 'rebuild a member / healthy read', \
        healthy / timed(lambda: pool.run('replace', member, member, status=1))


ROWS = {row.__name__: row for row in (large, tree, small, two_clients, losses)}

WARMED = {'large': 3 * LARGE, 'two_clients': 6 * LARGE, 'losses': 3 * LARGE}

# passthrough_ll keeps a descriptor for every inode, and would run out in the tree.
RUNS_IN = {'mergerfs': ('large', 'tree', 'small', 'two_clients'), 'untuned': ('large',),
           'passthrough': ('large', 'small', 'two_clients')}


def measure(options, contenders, archive):
    samples = defaultdict(lambda: defaultdict(list))
    for row in options.rows or ROWS:
        for _ in range(options.rounds):
            for name, make in contenders.items():
                if row not in RUNS_IN.get(name, ROWS):
                    continue
                with tempfile.TemporaryDirectory(dir=options.directory) as root:
                    fs = make(Path(root)).mount()
                    try:
                        warm_memory(WARMED.get(row, LARGE))
                        for work, value in ROWS[row](fs, archive):
                            samples[work][name].append(value)
                    finally:
                        fs.clean_up()
    return samples


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument('--directory', default=SHM, type=lambda given: given or SHM)
    parser.add_argument('--passthrough')
    parser.add_argument('--rounds', type=int, default=5)
    parser.add_argument('rows', nargs='*')
    options = parser.parse_args()
    if not shutil.which('mergerfs'):
        sys.exit('this needs mergerfs: apt-get install mergerfs')

    contenders = {
        'lacuna': lambda root: Pool(root).create(),
        'mergerfs': lambda root: Peer(root, lambda backing: [*KEEP_MEMORY, *MERGERFS, backing]),
        'untuned': lambda root: Peer(root, lambda backing: [*MERGERFS, backing])}
    if options.passthrough:
        contenders['passthrough'] = lambda root: Peer(root, lambda backing: [
            *KEEP_MEMORY, options.passthrough, '-o', f'source={backing}'])

    with tempfile.NamedTemporaryFile(dir=SHM, suffix='.tar') as archive:
        run('tar', '-cf', archive.name, '-C', HEADERS.parent, HEADERS.name)
        samples = measure(options, contenders, archive.name)

    print(f'A 4+2 mount on {options.directory}, medians of {options.rounds}')
    for work, by_name in samples.items():
        ours = statistics.median(by_name.pop('lacuna'))
        peers = ''.join(f'  {name} {statistics.median(values):9.2f} '
                        f'({ours / statistics.median(values):.2f} x)'
                        for name, values in by_name.items())
        print(f'{work:42} {ours:9.2f}{peers}')


if __name__ == '__main__':
    main()
