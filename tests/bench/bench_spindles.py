#!/usr/bin/python3
"""A 4+2 pool on ext4 beside btrfs RAID6, each on six modelled spinning disks.

Each round runs one contender and then the other, on fresh disks. Every row starts with cold caches,
and the figures are medians. Seeks, flushes and bytes are sums over the disks. The pool directory is
not on a modelled disk. This needs root, fio, btrfs-progs, and 12 GiB in $TMPDIR or /var/tmp.
"""
import json
import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import contest
from contest import DISKS, SYNC, Btrfs, Lacuna, fio, read_tree, untar, warm_memory
from pools import GIB, KIB, MIB, is_mounted
from rig.disk import Counts
from rig.scratch import mount_image
from rig.shelf import Rig

DISK_SIZE, DISK_RATE = 64 * GIB, 100e6
SPACE = 12 * GIB


class LacunaOnSpindles(Lacuna):
    def __init__(self, rig, size, options):
        super().__init__(rig, size, options)
        self.spare = rig.disk(size=size, options=options.ext4)

    def remount(self, disk):
        disk.remount()
        disk.set_timed(True)  # or the pool would take it for flash


def scrub(fs, options):
    fs.pool.run('scrub')


def replace(fs, options):
    fs.pool.run('replace', fs.pool.members[0], fs.spare.path)
    fs.disks[0] = fs.spare


def rebalance(fs, options):
    fs.pool.run('rebalance')


def fsync_beside_copy(fs, options):
    waits = []
    with ThreadPoolExecutor() as executor, open(fs.mnt / 'small', 'wb', buffering=0) as file:
        copy = executor.submit(fio('copy', 'write', MIB, GIB, SYNC), fs, options)
        while not waits or not copy.done():
            time.sleep(0.05)
            file.write(bytes(4 * KIB))
            began = time.perf_counter()
            os.fsync(file.fileno())
            waits.append(time.perf_counter() - began)
        copy.result()
    return {'median fsync, ms': 1000 * statistics.median(waits),
            'longest fsync, ms': 1000 * max(waits)}


def overwrite(fs, options):
    """The amplification counts the compaction that follows, until the disks fall quiet."""
    def written():
        return sum(disk.counts().bytes_written for disk in fs.disks)

    before, began = written(), time.perf_counter()
    fio('four', 'randwrite', 4 * KIB, 256 * MIB, SYNC, io_size=128 * MIB)(fs, options)
    seconds, after = time.perf_counter() - began, before
    while after != (after := written()):
        time.sleep(3)
    return {'seconds': seconds,
            'write amplification': (after - before) / (128 * MIB * options.scale)}


FOUR, EIGHT = '--numjobs=4', ('--numjobs=8', '--filename=one.0.0')

# Each row's work, and the row that makes its files.
ROWS = {
    'write': (fio('one', 'write', MIB, GIB, SYNC), None),
    'read': (fio('one', 'read', 128 * KIB, GIB), 'write'),
    'write-4-at-once': (fio('four', 'write', 128 * KIB, 256 * MIB, FOUR, '--rate=50m', SYNC), None),
    'read-1-of-those': (fio('four', 'read', 128 * KIB, 256 * MIB), 'write-4-at-once'),
    'read-4-at-once': (fio('four', 'read', 128 * KIB, 256 * MIB, FOUR), 'write-4-at-once'),
    'random-read-4k': (fio('one', 'randread', 4 * KIB, GIB, *EIGHT, io_size=MIB), 'write'),
    'random-read-1m': (fio('one', 'randread', MIB, GIB, *EIGHT, io_size=24 * MIB), 'write'),
    'scatter': (fio('scattered', 'randwrite', 16 * KIB, 64 * MIB, SYNC), None),
    'read-scattered': (fio('scattered', 'read', 128 * KIB, 64 * MIB), 'scatter'),
    'fsync': (fio('log', 'write', 4 * KIB, 400 * KIB, '--fsync=1'), None),
    'untar': (untar, None),
    'read-tree': (read_tree, 'untar'),
    'scrub': (scrub, 'write'),
    'replace': (replace, 'write'),
}
USUAL = list(ROWS)

# These run only when they are named, or with --all.
HUNDRED = '--numjobs=100'
ROWS |= {
    'overwrite': (overwrite, 'write-4-at-once'),
    'read-overwritten': (fio('four', 'read', 128 * KIB, 256 * MIB), 'overwrite'),
    'rebalance': (rebalance, 'overwrite'),
    'read-rebalanced': (fio('four', 'read', 128 * KIB, 256 * MIB), 'rebalance'),
    'write-100-at-once': (fio('many', 'write', 128 * KIB, 8 * MIB, HUNDRED, SYNC), None),
    'read-100-at-once': (fio('many', 'read', 128 * KIB, 8 * MIB, HUNDRED), 'write-100-at-once'),
    'download': (fio('download', 'randwrite', 512 * KIB, 512 * MIB, SYNC), None),
    'read-download': (fio('download', 'read', 128 * KIB, 512 * MIB), 'download'),
    'fsync-4-at-once': (fio('base', 'randwrite', 8 * KIB, 400 * KIB, FOUR, '--fsync=1'), None),
    'fsync-beside-copy': (fsync_beside_copy, None),
}
WITHOUT_PEER = {'scrub', 'replace', 'rebalance', 'read-rebalanced'}
CONTENDERS = {'lacuna': LacunaOnSpindles, 'btrfs': Btrfs}

# These have no peer, and are compared with the time in which the disks could have moved the bytes.
IDEAL_SECONDS = {'scrub': lambda row: row['bytes_read'] / DISKS / DISK_RATE,
                 'replace': lambda row: row['most_written'] / DISK_RATE}


def one_round(contender, options):
    with Rig(SPACE, mount=mount_image) as rig:
        fs = CONTENDERS[contender](rig, DISK_SIZE, options)
        for name in options.rows:
            if contender != 'lacuna' and name in WITHOUT_PEER:
                continue
            set_timed(rig, False)
            fs.chill()
            assert is_mounted(fs.mnt)
            set_timed(rig, True)
            warm_memory(int(3 * GIB * options.scale))
            before, began = [disk.counts() for disk in rig.disks], time.perf_counter()
            figures = ROWS[name][0](fs, options) or {}
            seconds = time.perf_counter() - began
            spent = [disk.counts() - counts for disk, counts in zip(rig.disks, before)]
            if contender == 'lacuna':
                figures['peak_memory'] = fs.peak_memory()
            yield name, {'seconds': seconds, **asdict(sum(spent, Counts())),
                         'most_written': max(counts.bytes_written for counts in spent), **figures}


def set_timed(rig, timed):
    for disk in rig.disks:
        disk.set_timed(timed)


def ratio(name, row):
    if name in IDEAL_SECONDS:
        ideal = IDEAL_SECONDS[name](row['lacuna'])
        return f'{ideal / row["lacuna"]["seconds"]:6.2f} of the disks\' rate'
    return f'{row["btrfs"]["seconds"] / row["lacuna"]["seconds"]:6.2f} x' if len(row) == 2 else ''


def print_table(results):
    print(f'{"":18}' + ''.join(f'{contender + ", s":>11}  seeks flushes MiB read written'
                               for contender in CONTENDERS))
    for name, row in results.items():
        cells = (f'{cell["seconds"]:11.2f}{cell["seeks"]:7.0f}{cell["flushes"]:8.0f}'
                 f'{cell["bytes_read"] / MIB:9.0f}{cell["bytes_written"] / MIB:8.0f}'
                 if cell else ' ' * 43 for cell in map(row.get, CONTENDERS))
        print(f'{name:18}{"".join(cells)}  {ratio(name, row)}'.rstrip())
    for name, row in results.items():
        for contender, cell in row.items():
            for key in (key for key in cell if ' ' in key):
                print(f'{name}, {contender}: {key} {cell[key]:.1f}')
    if peaks := [row['lacuna']['peak_memory'] for row in results.values() if 'lacuna' in row]:
        print(f'The daemon peaked at {max(peaks) / MIB:.0f} MiB')


def main():
    parser = contest.parser(__doc__, ROWS, CONTENDERS)
    parser.add_argument('--all', action='store_true', help='also the rows after "replace"')
    options = contest.parse(parser, ROWS, lambda options: ROWS if options.all else USUAL)
    results = contest.measure(options, CONTENDERS, one_round)
    if options.json:
        print(json.dumps(results))
    else:
        print(f'Modelled disks (100 MB/s, 8 ms a seek), scale {options.scale:g}, '
              f'medians of {options.rounds}')
        print_table(results)


if __name__ == '__main__':
    contest.run_main(main)
