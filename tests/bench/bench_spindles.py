#!/usr/bin/python3
"""A 4+2 pool on ext4 beside btrfs RAID6, each on six modelled spinning disks.

Each round runs one contender and then the other, on fresh disks. Every row starts with cold caches,
and the figures are medians. Seeks, flushes and bytes are sums over the disks. The pool directory is
not on a modelled disk. This needs root, fio, btrfs-progs, and 12 GiB in $TMPDIR or /var/tmp.
"""
import argparse
import json
import os
import shutil
import statistics
import sys
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'system'))
from bench_pool import warm_memory  # noqa: E402
from harness import run  # noqa: E402
from pools import GIB, HEADERS, KIB, MIB, is_mounted  # noqa: E402
from rig.disk import Counts  # noqa: E402
from rig.scratch import mount_image, scratch  # noqa: E402
from rig.shelf import Rig  # noqa: E402

DISKS, DISK_SIZE, DISK_RATE = 6, 64 * GIB, 100e6
SPACE = 12 * GIB


class Lacuna:
    def __init__(self, rig, options):
        self.pool = rig.pool(DISKS, 4, 2, size=DISK_SIZE, options=options.ext4).mount('noatime')
        self.disks = list(self.pool.disks)
        self.spare = rig.disk(size=DISK_SIZE, options=options.ext4)
        self.mnt = self.pool.mnt

    def chill(self):
        self.pool.umount()
        for disk in self.disks:
            disk.remount()
            disk.set_timed(True)  # or the pool would take it for flash
        self.pool.mount('noatime')

    def peak_memory(self):
        status = Path(f'/proc/{self.pool.daemon.pid}/status').read_text()
        return int(status.split('VmHWM:')[1].split()[0]) * KIB


class Btrfs:
    """It is mounted on the path of its first disk, where the rig will find it to unmount."""

    def __init__(self, rig, options):
        self.disks = [rig.disk(None, DISK_SIZE) for _ in range(DISKS)]
        self.mnt = self.disks[0].path
        run('mkfs.btrfs', '-q', '-d', 'raid6', '-m', 'raid1c3', *(d.device for d in self.disks))
        self.disks[0].filesystem = 'btrfs'
        self.disks[0].options = ','.join(f'device={disk.device}' for disk in self.disks)

    def chill(self):
        for disk in self.disks:
            disk.umount()
        self.disks[0].mount()


def fio(name, pattern, block, size, *more, io_size=None):
    """Each job has a file of `size`, and moves `io_size` bytes if that is less than all."""
    def work(fs, options):
        def scaled(amount, unit):
            return max(int(amount * options.scale) // unit, 1) * unit

        # Rows that share a file must agree on its size, or fio writes it afresh.
        sizes = [f'--size={scaled(size, MIB if size >= MIB else block)}']
        sizes += [f'--io_size={scaled(io_size, block)}'] if io_size else []
        run('fio', f'--name={name}', f'--rw={pattern}', f'--bs={block}', '--fallocate=none',
            '--invalidate=0', *sizes, *more, cwd=fs.mnt, timeout=1800)
    return work


def untar(fs, options):
    run('tar', '-xf', options.archive, '-C', fs.mnt)
    # FUSE does not pass syncfs on, but a pool commits everything for an fsync of its root.
    run('sync', '--file-system', fs.mnt)
    run('sync', fs.mnt)


def read_tree(fs, options):
    # tar reads no file if it finds itself writing to /dev/null.
    run('bash', '-o', 'pipefail', '-c', 'tar -c include | wc -c', cwd=fs.mnt)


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


SYNC, FOUR, EIGHT = '--end_fsync=1', '--numjobs=4', ('--numjobs=8', '--filename=one.0.0')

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
CONTENDERS = {'lacuna': Lacuna, 'btrfs': Btrfs}

# These have no peer, and are compared with the time in which the disks could have moved the bytes.
IDEAL_SECONDS = {'scrub': lambda row: row['bytes_read'] / DISKS / DISK_RATE,
                 'replace': lambda row: row['most_written'] / DISK_RATE}


def one_round(contender, options):
    with Rig(SPACE, mount=mount_image) as rig:
        fs = CONTENDERS[contender](rig, options)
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


def measure(options):
    samples = defaultdict(lambda: defaultdict(list))
    for _ in range(options.rounds):
        for contender in [options.only] if options.only else CONTENDERS:
            for name, figures in one_round(contender, options):
                samples[name][contender].append(figures)
    return {name: {contender: {key: statistics.median(figures[key] for figures in rounds)
                               for key in rounds[0]}
                   for contender, rounds in by_contender.items()}
            for name, by_contender in samples.items()}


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


def pack_headers(archive, scale):
    """That share of the headers, evenly chosen."""
    names = sorted(os.path.relpath(os.path.join(parent, name), HEADERS.parent)
                   for parent, _, files in os.walk(HEADERS) for name in files)
    chosen = [HEADERS.name] if scale == 1 else names[::round(1 / scale)]
    run('tar', '-cf', archive, '-C', HEADERS.parent, '--null', '-T', '-', input='\0'.join(chosen))


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--rounds', type=int, default=3)
    parser.add_argument('--scale', type=float, default=1, help='shrink the work: 0.001 to 1')
    parser.add_argument('--only', choices=CONTENDERS)
    parser.add_argument('--all', action='store_true', help='also the rows after "replace"')
    parser.add_argument('--ext4', default='', metavar='OPTIONS', help='for mounting the members')
    parser.add_argument('--json', action='store_true')
    parser.add_argument('rows', nargs='*', metavar='ROW', help=', '.join(ROWS))
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f'there is no row {min(unknown)}')
    if not 0.001 <= options.scale <= 1 or options.rounds < 1:
        parser.error('the scale is from 0.001 to 1, and there is at least one round')
    if not shutil.which('fio') or not shutil.which('mkfs.btrfs'):
        parser.error('this needs fio and btrfs-progs')
    wanted = set(ROWS if options.all else options.rows or USUAL)
    for name in reversed(ROWS):
        wanted |= {ROWS[name][1]} if name in wanted else set()
    options.rows = [name for name in ROWS if name in wanted]
    return options


def main():
    options = parse_arguments()
    os.environ.setdefault('TMPDIR', '/var/tmp')
    with scratch(GIB) as directory:
        options.archive = directory / 'headers.tar'
        pack_headers(options.archive, options.scale)
        results = measure(options)
    if options.json:
        print(json.dumps(results))
    else:
        print(f'Modelled disks (100 MB/s, 8 ms a seek), scale {options.scale:g}, '
              f'medians of {options.rounds}')
        print_table(results)


if __name__ == '__main__':
    try:
        main()
    except pytest.skip.Exception as lack:
        sys.exit(f'bench_spindles.py: {lack}')
