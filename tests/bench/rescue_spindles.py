#!/usr/bin/python3
"""The rate at which lacuna rescue restores objects at 4+2 from six modelled spinning disks.

The disks have XFS, caches are cold, and the output goes to a tmpfs. Each object is written apart
from its neighbours by name, as in a cluster. The figures are medians. This needs root.
"""
import argparse
import os
import random
import shutil
import statistics
import sys
import time
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'system'))
from contest import warm_memory  # noqa: E402
from harness import LACUNA, run  # noqa: E402
from pools import GIB, KIB, MIB  # noqa: E402
from rig.scratch import mount_tmpfs, scratch  # noqa: E402
from rig.shelf import Rig  # noqa: E402
from swift_disks import Disks, driver, md5, stamp  # noqa: E402

K, M = 4, 2
LOADS = {'small': (300, 60 * KIB), 'medium': (100, 3 * MIB), 'large': (4, 90 * MIB)}


def populate(rig, ec_type, count, size):
    spindles = [rig.disk('xfs', 8 * GIB) for _ in range(K + M)]
    node = rig.root / 'node'
    node.mkdir()
    for index, spindle in enumerate(spindles):
        (node / f'd{index}').symlink_to(spindle.path)

    data, disks = os.urandom(size), Disks(node)
    segments = [driver(ec_type, K, M).encode(data[at:at + MIB]) for at in range(0, size, MIB)]
    archives = [b''.join(fragments) for fragments in zip(*segments)]
    fields = [{'X-Timestamp': stamp(1), 'ETag': md5(archive), 'X-Object-Sysmeta-Ec-Etag': md5(data),
               'X-Object-Sysmeta-Ec-Content-Length': size, 'X-Object-Sysmeta-Ec-Frag-Index': index,
               'X-Object-Sysmeta-Ec-Scheme': f'{ec_type} {K}+{M}'}
              for index, archive in enumerate(archives)]
    for number in random.Random(1).sample(range(count), count):
        for index, archive in enumerate(archives):
            disks.write(f'{number}', (number + index) % (K + M), f'{stamp(1)}#{index}#d.data',
                        archive, fields[index])
    return node, spindles


def restore(program, node, spindles, out, count, size):
    """Seconds."""
    for spindle in spindles:
        spindle.set_timed(False)
        spindle.remount()
        spindle.set_timed(True)
    warm_memory(3 * count * size)
    began = time.perf_counter()
    messages = run(program, 'rescue', node, '-o', out, timeout=None).stderr
    seconds = time.perf_counter() - began
    assert f'restored: {count} (' in messages, messages
    shutil.rmtree(out)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('loads', nargs='*', metavar='LOAD', help=f'any of: {" ".join(LOADS)}')
    parser.add_argument('--rounds', type=int, default=3)
    parser.add_argument('--ec-type', default='liberasurecode_rs_vand')
    parser.add_argument('--beside', metavar='LACUNA', help='another build, to run in turns')
    options = parser.parse_args()
    programs = [LACUNA, *filter(None, [options.beside])]

    print('| Objects | MB/s | Objects a second |' + ' Beside the other |' * bool(options.beside))
    print('|---' * (2 + len(programs)) + '|')
    for count, size in map(LOADS.get, options.loads or LOADS):
        with Rig(2 * GIB) as rig, scratch(GIB, mount_tmpfs) as target:
            node, spindles = populate(rig, options.ec_type, count, size)
            rounds = [[restore(program, node, spindles, target / 'out', count, size)
                       for program in programs] for _ in range(options.rounds)]
        ours, *others = map(statistics.median, zip(*rounds))
        print(f'| {count} of {size // KIB:,} KiB | {count * size / ours / 1e6:.1f} | '
              f'{count / ours:.1f} |', *(f'{other / ours:.2f} × |' for other in others), flush=True)


if __name__ == '__main__':
    try:
        main()
    except pytest.skip.Exception as lack:
        sys.exit(f'rescue_spindles.py: {lack}')
