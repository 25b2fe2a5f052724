"""lacuna protect, verify and repair: beside par2, on many small files, and in bounded memory."""
import argparse
import filecmp
import os
import random
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Callable, NamedTuple, Optional

MIB = 1 << 20
SIZE = 256 * MIB
SMALL_FILE = 1000


class Cost(NamedTuple):
    cpu: float
    wall: float
    mebibytes: float


def measure(command: list[str], directory: Path) -> Cost:
    """The peak memory comes from time(1), as the figure of our own child would count ours."""
    began = time.perf_counter()
    with subprocess.Popen(['/usr/bin/time', '-f', '%M', *command], cwd=directory, text=True,
                          stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        assert process.stderr
        said = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f'{command} failed:\n{said}')
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - began,
                int(said.split()[-1]) / 1024)


def damage(path: Path, block: int, share: float, size: int = SIZE) -> None:
    """Changes a byte in a share of the blocks up to `size`, at random, and keeps the mtime."""
    status = path.stat()
    blocks = range(size // block)
    with path.open('r+b', 0) as file:
        for number in random.Random(1).sample(blocks, int(share * len(blocks))):
            byte, = os.pread(file.fileno(), 1, number * block)
            os.pwrite(file.fileno(), bytes([byte ^ 1]), number * block)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def round_trip(commands: list[list[str]], original: Path, block: int) -> list[Cost]:
    create, verify, repair = commands
    with tempfile.TemporaryDirectory(dir=original.parent) as name:
        directory = Path(name)
        shutil.copy(original, directory / 'file')
        costs = [measure(create, directory), measure(verify, directory)]
        damage(directory / 'file', block, 0.05)
        costs.append(measure(repair, directory))
        if not filecmp.cmp(original, directory / 'file', shallow=False):
            raise SystemExit(f'{repair} gave wrong bytes')
    return costs


def median(costs: tuple[Cost, ...]) -> Cost:
    return Cost._make(statistics.median(figures) for figures in zip(*costs))


def race(options: argparse.Namespace, original: Path, blocks: int) -> None:
    """Both tools get blocks of one size, and Lacuna also runs with those that it would choose."""
    block = -(-SIZE // blocks // 8) * 8

    def ours(*more: str) -> list[list[str]]:
        return [[options.lacuna, *words] for words in (
            ('protect', 'file', '-o', 'parity', *more), ('verify', 'parity'), ('repair', 'parity'))]

    tools = {'lacuna': ours('--block-size', str(block)), 'lacuna, own blocks': ours()}
    if shutil.which(options.par2):
        tools['par2'] = [[options.par2, *words] for words in (
            ('create', '-qq', '-r10', '-n1', f'-s{block}', 'file'),
            ('verify', '-qq', 'file.par2'), ('repair', '-qq', 'file.par2'))]
    rounds = [[round_trip(commands, original, block) for commands in tools.values()]
              for _ in range(options.rounds)]
    medians = [[median(costs) for costs in zip(*trips)] for trips in zip(*rounds)]

    print(f'{SIZE // MIB} MiB in {blocks} blocks at 10%, of which 5% are damaged: '
          'CPU and wall seconds, and (how many times longer the last row takes)')
    for tool, costs in zip(tools, medians):
        print(f'{tool:19}', *(
            f'{work} {cost.cpu:6.3f} {cost.wall:6.3f} '
            f'({last.cpu / cost.cpu:5.1f} {last.wall / cost.wall:5.1f}) '
            for work, cost, last in zip(('create', 'verify', 'repair'), costs, medians[-1])))


def beside_par2(options: argparse.Namespace, scratch: Path) -> None:
    with (scratch / 'original').open('wb') as file:
        file.writelines(os.urandom(MIB) for _ in range(SIZE // MIB))
    for blocks in options.sizes or (2000, 32768):
        race(options, scratch / 'original', blocks)
    if not shutil.which(options.par2):
        print(f'{options.par2} is not installed')


def cycle(lacuna: str, directory: Path, title: str, harm: Optional[Callable[[], None]]) -> None:
    costs = [measure([lacuna, 'protect', 'data', '-o', 'parity'], directory),
             measure([lacuna, 'verify', 'parity'], directory)]
    if harm:
        harm()
    costs.append(measure([lacuna, 'repair', 'parity'], directory))
    print(f'{title}, parity {(directory / "parity").stat().st_size / MIB:.1f} MiB:', *(
        f'{work} {cost.cpu:.2f} CPU s, {cost.wall:.2f} s, {cost.mebibytes:.0f} MiB;'
        for work, cost in zip(('protect', 'verify', 'repair'), costs)))


def small_files(options: argparse.Namespace, scratch: Path) -> None:
    """The repair is of a hundredth of the files, which are deleted."""
    for count in options.sizes or (100_000, 1_000_000):
        with tempfile.TemporaryDirectory(dir=scratch) as name:
            for number in range(count):
                folder = f'{name}/data/{number // 1000:04}'
                if number % 1000 == 0:
                    os.makedirs(folder)
                with open(f'{folder}/{number:07}', 'wb', 0) as file:
                    file.write(os.urandom(SMALL_FILE))

            def harm() -> None:
                for number in range(0, count, 100):
                    os.unlink(f'{name}/data/{number // 1000:04}/{number:07}')

            cycle(options.lacuna, Path(name), f'{count} files of {SMALL_FILE} bytes', harm)


def large_file(options: argparse.Namespace, scratch: Path) -> None:
    """The file is mostly a hole, which costs the code as much as any other bytes.

    Lost zeros would be found elsewhere in the file, so the damage is to the part that is not.
    """
    for gibibytes in options.sizes or (1, 10):
        with tempfile.TemporaryDirectory(dir=scratch) as name:
            path = Path(name, 'data')
            path.write_bytes(os.urandom(16 * MIB))
            os.truncate(path, gibibytes << 30)
            cycle(options.lacuna, Path(name), f'{gibibytes} GiB',
                  lambda: damage(path, 4096, 1, 16 * MIB))


REPORTS = {'par2': beside_par2, 'small': small_files, 'large': large_file}

if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('lacuna', type=lambda path: str(Path(path).resolve()))
    parser.add_argument('report', choices=REPORTS)
    parser.add_argument('sizes', type=int, nargs='*', help='blocks, files or GiB')
    parser.add_argument('--par2', default='par2')
    parser.add_argument('--rounds', type=int, default=3)
    arguments = parser.parse_args()
    home = os.environ.get('LACUNA_SHM', '/dev/shm')
    with tempfile.TemporaryDirectory(dir=home) as temporary:
        REPORTS[arguments.report](arguments, Path(temporary))
