#!/usr/bin/python3
"""What snapshots and clones cost. Each row compares two pools, or two ways, in turns.

    bench_snapshots.py [DIRECTORY] [--files N] [--gib N] [PART...]
"""
import argparse
import contextlib
import json
import os
import socket
import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'system'))
from harness import SHM, run  # noqa: E402
from pools import GIB, MIB, Pool, noise, write_synced  # noqa: E402

IN_A_DIRECTORY = 1000
IN_A_TURN = 100
SNAPSHOTS = 1000
ROUNDS = 11


def timed(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def write_large(path, size):
    block = noise(MIB)
    with open(path, 'wb', buffering=0) as file:
        for _ in range(size // MIB):
            file.write(block)
        os.fsync(file.fileno())


def ask(pool, action, *names):
    """As the command does, without the time that it takes to start."""
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(str(pool.path / 'control'))
        control.sendall(json.dumps({'command': f'snapshot {action}', 'names': names}).encode()
                        + b'\n')
        *events, reply = control.makefile().readlines()
    assert 'result' in json.loads(reply), reply
    return events


def paths(pool, group):
    return [f'{pool.mnt}/{group}/file number {number}' for number in range(IN_A_DIRECTORY)]


def write(files):
    for path in files:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, bytes(100))
        os.close(descriptor)


def commit(pool):
    write_synced(pool.mnt / 'commit', b'')


def fill(pool, files):
    for group in range(files // IN_A_DIRECTORY):
        os.mkdir(f'{pool.mnt}/{group}')
        write(paths(pool, group))
    commit(pool)


@contextlib.contextmanager
def new_pools(options, count):
    with contextlib.ExitStack() as stack:
        pools = []
        for _ in range(count):
            root = stack.enter_context(tempfile.TemporaryDirectory(dir=options.directory or SHM))
            pools.append(Pool(Path(root)))
            stack.callback(pools[-1].clean_up)
            pools[-1].create().mount()
        yield pools


def in_turns(work, contenders, rounds=ROUNDS):
    """The medians of each contender's figures, figure by figure."""
    samples = [[work(contender, turn) for contender in contenders] for turn in range(rounds)]
    return zip(*([statistics.median(column) for column in zip(*own)] for own in zip(*samples)))


def show(titles, names, rows):
    print(f'\n{titles[0]:44}{titles[1]:>12}{titles[2]:>12}')
    for name, (first, second) in zip(names, rows):
        print(f'{name:44}{first * 1000:12.2f}{second * 1000:12.2f}  ({second / first:.3f} x)',
              flush=True)


def purge(pool, name):
    """Only on an unmounted pool does the command wait until the space is free."""
    pool.umount()
    opening = timed(pool.snapshot, 'list')
    seconds = timed(pool.snapshot, 'delete', name)
    pool.mount()
    return opening, seconds


def life_of_a_snapshot(pool, turn):
    taking = timed(ask, pool, 'create', 'old')
    write(paths(pool, turn))
    commit(pool)
    assert len(ask(pool, 'diff', 'old')) >= IN_A_DIRECTORY
    return taking, timed(ask, pool, 'diff', 'old'), *purge(pool, 'old')


def longest_pause(pool):
    """Of a program that writes all the time, while snapshots are taken."""
    names = [f'pause {number}' for number in range(20)]
    taker = threading.Thread(target=lambda: [(ask(pool, 'create', name), time.sleep(0.05))
                                             for name in names])
    with open(pool.mnt / 'busy', 'wb', buffering=0) as file:
        pauses = []
        taker.start()
        while taker.is_alive():
            pauses.append(timed(os.pwrite, file.fileno(), bytes(4096), len(pauses) % 999 * 4096))
    assert ask(pool, 'delete', *names) == []
    return max(pauses)


def size(options):
    counts = options.files // 10, options.files
    with new_pools(options, 2) as pools:
        for pool, files in zip(pools, counts):
            fill(pool, files)
        show(('Milliseconds, with so many files', *(f'{files:,}' for files in counts)),
             ['take a snapshot', 'diff, after 1,000 changes', 'list, unmounted',
              'delete and free those changes, unmounted', 'the longest pause of a writer'],
             [*in_turns(life_of_a_snapshot, pools, min(ROUNDS, counts[0] // IN_A_DIRECTORY)),
              [longest_pause(pool) for pool in pools]])


def look_up(files):
    assert all(os.stat(path).st_size == 100 for path in files)


def read(files):
    for path in files:
        with open(path, 'rb', buffering=0) as file:
            assert file.read(200) == bytes(100)


def create(files):
    write(f'{path} too' for path in files)


def use_the_present(pools, turn):
    """New files go in an old directory, and reading moves the atimes of old ones. The pools take
    turns every few milliseconds, as the machine's speed drifts by more than they differ."""
    old = [paths(pool.remount(), turn) for pool in pools]
    for work in create, look_up, read:
        turns = [[timed(work, files[first:first + IN_A_TURN]) for files in old]
                 for first in range(0, IN_A_DIRECTORY, IN_A_TURN)]
        yield [sum(seconds) for seconds in zip(*turns)]


def count(options):
    rounds = 3 * ROUNDS
    with new_pools(options, 2) as pools:
        for pool in pools:
            fill(pool, rounds * IN_A_DIRECTORY)
        for number in range(SNAPSHOTS):
            for pool in pools:
                write([paths(pool, group)[number] for group in range(0, rounds, 3)])
            commit(pools[0])
            ask(pools[1], 'create', str(number))
        works = zip(*(list(use_the_present(pools, turn)) for turn in range(rounds)))
        show(('Milliseconds for 1,000 files, with snapshots', 'none', f'{SNAPSHOTS:,}'),
             ['create', 'look up', 'read'],
             [map(statistics.median, zip(*samples)) for samples in works])


def clone(options):
    """Each copy is deleted before the next is made."""
    def copy(way, turn):
        start = time.perf_counter()
        run('cp', f'--reflink={way}', pool.mnt / 'large', pool.mnt / 'copy')
        commit(pool)
        seconds = time.perf_counter() - start
        run('cmp', '-i', options.gib * GIB - MIB, pool.mnt / 'large', pool.mnt / 'copy')
        (pool.mnt / 'copy').unlink()
        commit(pool.remount())
        return [seconds]

    with new_pools(options, 1) as (pool,):
        write_large(pool.mnt / 'large', options.gib * GIB)
        commit(pool)
        show(('Milliseconds, with a final fsync', 'copied', 'cloned'), [f'cp {options.gib} GiB'],
             in_turns(copy, ['never', 'auto'], 3))


def main():
    parts = {part.__name__: part for part in (size, count, clone)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('directory', nargs='?', help='for the members; by default, tmpfs')
    parser.add_argument('parts', nargs='*', metavar='PART', help=', '.join(parts))
    parser.add_argument('--files', type=int, default=200_000, help='in the larger pool')
    parser.add_argument('--gib', type=int, default=1, help='to clone; needs 3.2 times the room')
    options = parser.parse_intermixed_args()
    for name in options.parts or parts:
        parts[name](options)


if __name__ == '__main__':
    main()
