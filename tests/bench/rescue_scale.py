"""The CPU time and the memory of lacuna rescue, on 10,000 small objects and on 100,000."""
import argparse
import hashlib
import os
import pickle
import statistics
import subprocess
import tempfile
from pathlib import Path

from pyeclib.ec_iface import ECDriver

EC_TYPE, K, M, SIZE = 'liberasurecode_rs_vand', 2, 1, 1000
COUNTS = (10_000, 100_000)
TIME = '1700000000.00000'


def md5(data):
    return hashlib.md5(data).hexdigest()


def populate(node, count):
    """Fragment 0 of each object is lost, so that each needs decoding."""
    data = os.urandom(SIZE)
    archives = ECDriver(ec_type=EC_TYPE, k=K, m=M).encode(data)
    for number in range(count):
        name = f'/AUTH_test/bench/{number % 100}/{number}'
        digest = md5(name.encode())
        for index in range(1, K + M):
            directory = f'{node}/d{index}/objects-1/{int(digest[0], 16)}/{digest[-3:]}/{digest}'
            fields = {'name': name, 'X-Timestamp': TIME, 'ETag': md5(archives[index]),
                      'X-Object-Sysmeta-Ec-Etag': md5(data),
                      'X-Object-Sysmeta-Ec-Content-Length': str(SIZE),
                      'X-Object-Sysmeta-Ec-Frag-Index': str(index),
                      'X-Object-Sysmeta-Ec-Scheme': f'{EC_TYPE} {K}+{M}'}
            os.makedirs(directory)
            with open(f'{directory}/{TIME}#{index}#d.data', 'wb') as file:
                file.write(archives[index])
                os.setxattr(file.fileno(), 'user.swift.metadata', pickle.dumps(fields, 2))


def measure(lacuna, count, *arguments):
    """CPU seconds, and MiB at the peak. A child of this process would inherit its peak."""
    result = subprocess.run(['/usr/bin/time', '-f', '%U %S %M', lacuna, 'rescue', *arguments],
                            stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True,
                            check=True)
    assert f'stored: {count} (' in result.stderr, result.stderr
    user, system, peak = map(float, result.stderr.splitlines()[-1].split())
    return user + system, peak / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('lacuna', type=os.path.abspath)
    parser.add_argument('--rounds', type=int, default=3)
    arguments = parser.parse_args()

    figures = {}
    with tempfile.TemporaryDirectory(dir=os.environ.get('LACUNA_SHM')) as root:
        out = Path(root, 'out')
        for count in COUNTS:
            populate(Path(root, str(count)), count)
        for count in COUNTS * arguments.rounds:
            for work, options in (('`--list`', ['--list']), ('`-o`', ['-o', out]),
                                  ('`-o` again, with nothing to do', ['-o', out])):
                figures.setdefault(work, {}).setdefault(count, []).append(
                    measure(arguments.lacuna, count, Path(root, str(count)), *options))
            subprocess.run(['rm', '-r', out], check=True)

    print('| Work |', *(f'{count:,} objects |' for count in COUNTS))
    print('|---' * (1 + len(COUNTS)) + '|')
    for work, by_count in figures.items():
        medians = {count: map(statistics.median, zip(*by_count[count])) for count in COUNTS}
        print(f'| {work} |', *(f'{seconds / count * 1e6:.0f} µs, {peak:.1f} MiB |'
                               for count, (seconds, peak) in medians.items()))


if __name__ == '__main__':
    main()
