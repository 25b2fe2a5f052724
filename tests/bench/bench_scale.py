#!/usr/bin/python3
"""What a file costs in a pool of a hundred thousand, beside one of a million.

    bench_scale.py [DIRECTORY]
"""
import os
import re
import statistics
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'system'))
from bench_pool import timed  # noqa: E402
from harness import SHM, lacuna  # noqa: E402
from pools import Pool  # noqa: E402

SIZES = 100_000, 1_000_000
IN_A_DIRECTORY = 1000

slowest = {}  # create, by pool. It bounds how long a checkpoint pauses writers


def paths(pool, group):
    return (f'{pool.mnt}/{group}/file number {number}' for number in range(IN_A_DIRECTORY))


def create_file(path):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, bytes(100))
    os.close(descriptor)


def create(pool, group):
    os.mkdir(f'{pool.mnt}/{group}')
    slowest[pool] = max(slowest.get(pool, 0),
                        *(timed(create_file, path) for path in paths(pool, group)))


def stat(pool, group):
    assert all(os.stat(path).st_size == 100 for path in paths(pool, group))


def peak_mib(pool):
    status = Path(f'/proc/{pool.daemon.pid}/status').read_text()
    return int(re.search(r'VmHWM:\s*(\d+)', status)[1]) / 1024


def per_file(work, pools):
    """Microseconds. The small pool takes a turn for each ten of the large one's."""
    spent = dict.fromkeys(SIZES, 0)
    for step in range(max(SIZES) // IN_A_DIRECTORY):
        for size, pool in pools.items():
            if step % (max(SIZES) // size) == 0:
                spent[size] += timed(work, pool, step)
    return [spent[size] / size * 1e6 for size in SIZES]


def interleaved(work, pools, rounds):
    samples = [[work(pool) for pool in pools.values()] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples)]


def timed_mount(pool):
    seconds = timed(pool.run, 'mount', pool.mnt)
    lacuna('umount', pool.mnt)
    return seconds * 1000


def mount_after_a_kill(pool):
    pool.mount().kill()
    return timed_mount(pool)


def measure(pools):
    yield 'create, us a file', per_file(create, pools)
    yield 'the slowest create, ms', [slowest[pool] * 1000 for pool in pools.values()]
    peaks = [peak_mib(pool) for pool in pools.values()]
    for pool in pools.values():
        pool.remount()
    yield 'stat after a remount, us a file', per_file(stat, pools)
    yield 'peak memory of the daemon, MiB', \
        [max(peak, peak_mib(pool)) for peak, pool in zip(peaks, pools.values())]
    for pool in pools.values():
        pool.umount()
    yield 'clean mount, ms', interleaved(timed_mount, pools, 15)
    yield 'mount after a kill, ms', interleaved(mount_after_a_kill, pools, 3)
    for name, work in [('scrub', lambda pool: pool.run('scrub')),
                       ('recover', lambda pool: pool.recover(0))]:
        medians = interleaved(lambda pool: timed(work, pool), pools, 3)
        yield f'{name}, us a file', [seconds / size * 1e6 for seconds, size in zip(medians, SIZES)]


def main():
    with tempfile.TemporaryDirectory(dir=''.join(sys.argv[1:2]) or SHM) as root:
        pools = {}
        try:
            for size in SIZES:
                os.mkdir(f'{root}/{size}')
                pools[size] = Pool(Path(root) / str(size))
                pools[size].create().mount()
            print(f'{"Files":34}{SIZES[0]:12,}{SIZES[1]:12,}')
            for name, (few, many) in measure(pools):
                print(f'{name:34}{few:12.1f}{many:12.1f}  ({many / few:.2f} x)', flush=True)
        finally:
            for pool in pools.values():
                pool.clean_up()


if __name__ == '__main__':
    main()
