"""What the benchmarks beside btrfs share: the contenders, the kinds of work, and the rounds.

A table of rows maps each name to the row's work, and to the row that makes its files.
"""
import argparse
import mmap
import os
import shutil
import statistics
import sys
from collections import defaultdict
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'system'))
from harness import run  # noqa: E402
from pools import GIB, HEADERS, KIB, MIB  # noqa: E402
from rig.scratch import scratch  # noqa: E402

DISKS = 6
SYNC = '--end_fsync=1'


class Lacuna:
    def __init__(self, rig, size, options):
        self.pool = rig.pool(DISKS, 4, 2, size=size, options=options.ext4).mount('noatime')
        self.disks = list(self.pool.disks)
        self.mnt = self.pool.mnt

    def chill(self):
        self.pool.umount()
        for disk in self.disks:
            self.remount(disk)
        self.pool.mount('noatime')

    def remount(self, disk):
        disk.remount()

    def peak_memory(self):
        status = Path(f'/proc/{self.pool.daemon.pid}/status').read_text()
        return int(status.split('VmHWM:')[1].split()[0]) * KIB


class Btrfs:
    """It is mounted on the path of its first disk, where the rig will find it to unmount."""

    def __init__(self, rig, size, options, mounting=()):
        self.disks = [rig.disk(None, size) for _ in range(DISKS)]
        self.mnt = self.disks[0].path
        run('mkfs.btrfs', '-q', '-d', 'raid6', '-m', 'raid1c3', *(d.device for d in self.disks))
        self.disks[0].filesystem = 'btrfs'
        self.disks[0].options = ','.join([*mounting, *(f'device={d.device}' for d in self.disks)])

    def chill(self):
        for disk in self.disks:
            disk.umount()
        self.disks[0].mount()


def warm_memory(size):
    """A host takes back what its guest frees, and is slow to hand it out again. That is no cost of
    any contender, so memory is touched and freed just before each is timed."""
    mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def fio(name, pattern, block, size, *more, io_size=None):
    """Each job has a file of `size`, and moves `io_size` bytes if that is less than all.

    No block repeats another, so nothing that is written can be compressed.
    """
    def work(fs, options):
        def scaled(amount, unit):
            return max(int(amount * options.scale) // unit, 1) * unit

        # Rows that share a file must agree on its size, or fio writes it afresh.
        sizes = [f'--size={scaled(size, MIB if size >= MIB else block)}']
        sizes += [f'--io_size={scaled(io_size, block)}'] if io_size else []
        run('fio', f'--name={name}', f'--rw={pattern}', f'--bs={block}', '--fallocate=none',
            '--invalidate=0', '--refill_buffers', *sizes, *more, cwd=fs.mnt, timeout=1800)
    return work


def sync_all(fs):
    # FUSE does not pass syncfs on, but a pool commits everything for an fsync of its root.
    run('sync', '--file-system', fs.mnt)
    run('sync', fs.mnt)


def untar(fs, options):
    run('tar', '-xf', options.archive, '-C', fs.mnt)
    sync_all(fs)


def read_tree(fs, options):
    # tar reads no file if it finds itself writing to /dev/null.
    run('bash', '-o', 'pipefail', '-c', 'tar -c include | wc -c', cwd=fs.mnt)


def pack_headers(archive, scale):
    """That share of the headers, evenly chosen."""
    names = sorted(os.path.relpath(os.path.join(parent, name), HEADERS.parent)
                   for parent, _, files in os.walk(HEADERS) for name in files)
    chosen = [HEADERS.name] if scale == 1 else names[::round(1 / scale)]
    run('tar', '-cf', archive, '-C', HEADERS.parent, '--null', '-T', '-', input='\0'.join(chosen))


def parser(description, rows, contenders):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument('--rounds', type=int, default=3)
    parser.add_argument('--scale', type=float, default=1, help='shrink the work: 0.001 to 1')
    parser.add_argument('--only', choices=contenders)
    parser.add_argument('--ext4', default='', metavar='OPTIONS', help='for mounting the members')
    parser.add_argument('--json', action='store_true')
    parser.add_argument('rows', nargs='*', metavar='ROW', help=', '.join(rows))
    return parser


def parse(parser, rows, usual):
    """The rows that are named, or else `usual(options)`, come with those that make their files."""
    options = parser.parse_args()
    if unknown := set(options.rows) - set(rows):
        parser.error(f'there is no row {min(unknown)}')
    if not 0.001 <= options.scale <= 1 or options.rounds < 1:
        parser.error('the scale is from 0.001 to 1, and there is at least one round')
    if not shutil.which('fio') or not shutil.which('mkfs.btrfs'):
        parser.error('this needs fio and btrfs-progs')
    wanted = set(options.rows or usual(options))
    for name in reversed(rows):
        wanted |= {rows[name][1]} if name in wanted else set()
    options.rows = [name for name in rows if name in wanted]
    return options


def measure(options, contenders, one_round):
    """The medians, by row and contender, of the figures that `one_round` yields for each row."""
    samples = defaultdict(lambda: defaultdict(list))
    os.environ.setdefault('TMPDIR', '/var/tmp')
    with scratch(GIB) as directory:
        options.archive = directory / 'headers.tar'
        pack_headers(options.archive, options.scale)
        for _ in range(options.rounds):
            for contender in [options.only] if options.only else contenders:
                for name, figures in one_round(contender, options):
                    samples[name][contender].append(figures)
    return {name: {contender: {key: statistics.median(figures[key] for figures in rounds)
                               for key in rounds[0]}
                   for contender, rounds in by_contender.items()}
            for name, by_contender in samples.items()}


def run_main(main):
    try:
        main()
    except pytest.skip.Exception as lack:
        sys.exit(f'{Path(sys.argv[0]).name}: {lack}')
