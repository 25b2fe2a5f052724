#!/usr/bin/python3
"""A 4+2 pool on ext4 beside btrfs RAID6, each on six disks that are as fast as memory.

The floor is a FUSE filesystem that stores no data, measured through the page cache and past it.
Each round runs the contenders in turn, on fresh disks. Every row starts with cold caches, and the
figures are medians. "busy" is the processor time of the whole machine, which should be idle. This
needs root, fio, btrfs-progs, and 8 GiB of memory.
"""
import json
import os
import statistics
import subprocess
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import contest
from contest import DISKS, SYNC, Btrfs, Lacuna, fio, read_tree, sync_all, untar, warm_memory
from harness import BUILD, run
from pools import GIB, KIB, MIB, is_mounted, noise
from rig.disk import FlashDisk
from rig.shelf import SMALLEST, Rig

DISK_SIZE = 800 * MIB
FLOOR = BUILD / 'tests/bench/floor'


class Floor:
    def __init__(self, rig, size, options, mode):
        self.mnt = rig.root / 'floor'
        self.mnt.mkdir()
        self.daemon = subprocess.Popen([FLOOR, self.mnt, mode], stdin=subprocess.PIPE,
                                       stdout=subprocess.PIPE, bufsize=0)

    def chill(self):
        self.daemon.stdin.write(b'\n')
        assert self.daemon.stdout.readline(), 'the floor did not mount'

    def close(self):
        self.daemon.communicate()


def write_new(fs, options):
    """fio opens its files for reading too. cp, tar and the shell create theirs only for writing."""
    block = noise(MIB)
    with open(fs.mnt / 'new', 'xb', buffering=0) as file:
        for _ in range(max(int(256 * MIB * options.scale) // len(block), 1)):
            file.write(block)
        os.fsync(file.fileno())


def stat_tree(fs, options):
    run('du', '-s', 'include', cwd=fs.mnt)


def rm_tree(fs, options):
    run('rm', '-r', 'include', cwd=fs.mnt)
    sync_all(fs)


TWO, OF_ONE = '--numjobs=2', '--filename=one.0.0'

ROWS = {
    'write': (fio('one', 'write', MIB, GIB, SYNC), None),
    'read': (fio('one', 'read', 128 * KIB, GIB), 'write'),
    'write-2-at-once': (fio('two', 'write', 128 * KIB, 256 * MIB, TWO, SYNC), None),
    'read-2-at-once': (fio('one', 'read', 128 * KIB, GIB, TWO, OF_ONE, '--offset_increment=50%',
                           io_size=512 * MIB), 'write'),
    'random-read-4k': (fio('one', 'randread', 4 * KIB, GIB, TWO, OF_ONE, io_size=64 * MIB),
                       'write'),
    'random-write-4k': (fio('scattered', 'randwrite', 4 * KIB, 128 * MIB, SYNC), None),
    'append-4k': (fio('appended', 'write', 4 * KIB, 128 * MIB, SYNC), None),
    'fsync': (fio('log', 'write', 4 * KIB, 8 * MIB, '--fsync=1'), None),
    'write-only': (write_new, None),
    'untar': (untar, None),
    'read-tree': (read_tree, 'untar'),
    'stat-tree': (stat_tree, 'untar'),
    'rm-tree': (rm_tree, 'untar'),
}
CONTENDERS = {
    'lacuna': Lacuna,
    'btrfs': partial(Btrfs, mounting=['ssd']),
    'floor': partial(Floor, mode='cached'),
    'direct-floor': partial(Floor, mode='direct'),
}


def busy_seconds():
    user, nice, system, _, _, irq, softirq = map(int, Path('/proc/stat').read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf('SC_CLK_TCK')


def one_round(contender, options):
    size = max(int(DISK_SIZE * options.scale) // MIB * MIB, SMALLEST)
    with Rig((DISKS + 1) * size, kind=FlashDisk) as rig, ExitStack() as cleanup:
        fs = CONTENDERS[contender](rig, size, options)
        if isinstance(fs, Floor):
            cleanup.callback(fs.close)

        # A real disk's blocks exist before they are written. mkfs would have discarded them.
        for disk in rig.disks:
            run('fallocate', '--length', size, disk.image)
        for name in options.rows:
            fs.chill()
            assert is_mounted(fs.mnt)
            warm_memory(int(3 * GIB * options.scale))
            busy, began = busy_seconds(), time.perf_counter()
            ROWS[name][0](fs, options)
            figures = {'seconds': time.perf_counter() - began, 'busy': busy_seconds() - busy}
            if contender == 'lacuna':
                figures['peak_memory'] = fs.peak_memory()
            yield name, figures


def print_table(results):
    ratios = {name: row['btrfs']['seconds'] / row['lacuna']['seconds']
              for name, row in results.items() if {'btrfs', 'lacuna'} <= set(row)}
    print(f'{"":16}' + ''.join(f'{contender + ", s":>16}  busy' for contender in CONTENDERS))
    for name, row in results.items():
        cells = (f'{cell["seconds"]:16.2f}{cell["busy"]:6.2f}' if cell else ' ' * 22
                 for cell in map(row.get, CONTENDERS))
        ratio = f'{ratios[name]:7.2f} x btrfs' if name in ratios else ''
        print(f'{name:16}{"".join(cells)}{ratio}'.rstrip())
    if ratios:
        print(f'The geometric mean is {statistics.geometric_mean(ratios.values()):.2f} x btrfs')
    if peaks := [row['lacuna']['peak_memory'] for row in results.values() if 'lacuna' in row]:
        print(f'The daemon peaked at {max(peaks) / MIB:.0f} MiB')


def main():
    options = contest.parse(contest.parser(__doc__, ROWS, CONTENDERS), ROWS, lambda options: ROWS)
    results = contest.measure(options, CONTENDERS, one_round)
    if options.json:
        print(json.dumps(results))
    else:
        print(f'Disks in memory, scale {options.scale:g}, medians of {options.rounds}')
        print_table(results)


if __name__ == '__main__':
    contest.run_main(main)
