"""The lacuna command on files: its speed beside par2 and zfec, and its memory on long streams."""
import argparse
import filecmp
import hashlib
import os
import random
import shlex
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

MIB = 1 << 20
SIZE, ROUNDS = 128 * MIB, 5

# Debian has zfec's library but not its command, so these stand in for that, without checksums.
ZFEC_ENCODE = """
import zfec
coder, source = zfec.Encoder(4, 6), open('file', 'rb')
shares = [open(f'share{i}', 'wb', 0) for i in range(6)]
while (blocks := [source.read(32768) for _ in range(4)])[0]:
    for share, block in zip(shares, coder.encode(blocks)):
        share.write(block)"""
ZFEC_DECODE = """
import zfec
coder, out = zfec.Decoder(4, 6), open('out', 'wb', 0)
shares = [open(f'share{i}', 'rb') for i in (4, 5, 2, 3)]
while (blocks := [share.read(32768) for share in shares])[0]:
    out.writelines(coder.decode(blocks, [4, 5, 2, 3]))"""
PYTHON = '/usr/bin/python3 -c '

# Each tool at 4+2 on one thread: whether it is there, how it encodes `file`, and how it makes `out`
# with half of the data gone. par2 writes only the parity; its repair is mostly a search for moved
# blocks, so it is only asked to verify.
TOOLS = {
    'lacuna': ('true', '"$LACUNA" encode file .', '"$LACUNA" decode file.[2-5].* -o out'),
    'zfec': (PYTHON + '"import zfec"', PYTHON + shlex.quote(ZFEC_ENCODE),
             PYTHON + shlex.quote(ZFEC_DECODE)),
    'par2': ('command -v par2', 'par2 create -q -t1 -b4 -c2 file',
             'par2 verify -q -t1 file.par2 && mv file out'),
}


def seconds(command: str, directory: Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, shell=True, cwd=directory, check=True, capture_output=True)
    return time.perf_counter() - began


def round_trip(tool: str, original: Path) -> tuple[float, float]:
    _, encode, decode = TOOLS[tool]
    with tempfile.TemporaryDirectory(dir=original.parent) as name:
        directory = Path(name)
        os.link(original, directory / 'file')
        encoding, decoding = seconds(encode, directory), seconds(decode, directory)
        if not filecmp.cmp(original, directory / 'out', shallow=False):
            raise SystemExit(f'{tool} gave wrong bytes')
    return encoding, decoding


def beside_peers() -> None:
    tools = [tool for tool, (probe, *_) in TOOLS.items()
             if subprocess.run(probe, shell=True, capture_output=True).returncode == 0]
    with tempfile.TemporaryDirectory(dir=os.environ.get('LACUNA_SHM', '/dev/shm')) as scratch:
        original = Path(scratch, 'original')
        original.write_bytes(os.urandom(SIZE))
        rounds = [[round_trip(tool, original) for tool in tools] for _ in range(ROUNDS)]

    medians = [[statistics.median(times) for times in zip(*trips)] for trips in zip(*rounds)]
    print(f'{SIZE // MIB} MiB at 4+2 on tmpfs: MB/s, and (how many times faster lacuna is)')
    for tool, times in zip(tools, medians):
        works = ('encode', 'verify' if tool == 'par2' else 'decode')
        print(f'{tool:8}', *(f'{work} {SIZE / taken / 1e6:6.0f} ({taken / ours:4.1f})'
                             for work, taken, ours in zip(works, times, medians[0])))
    for tool in sorted({*TOOLS} - {*tools}):
        print(f'{tool:8} is not installed')


def peak_mib(process: 'subprocess.Popen[bytes]') -> float:
    """Of a process that is still running; the figure that wait() gives counts our own memory."""
    status = Path(f'/proc/{process.pid}/status').read_text()
    return int(status.partition('VmHWM:')[2].split()[0]) / 1024


def stream(mebibytes: int) -> None:
    """Through a pipe into fragments in $TMPDIR, and back through a pipe with two of them lost."""
    lacuna, block = shlex.quote(os.environ['LACUNA']), random.Random(1).randbytes(MIB)
    sent, received = hashlib.sha1(), hashlib.sha1()
    with tempfile.TemporaryDirectory() as scratch:
        with subprocess.Popen(f'exec {lacuna} encode - .', shell=True, cwd=scratch,
                              stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as encoder:
            assert encoder.stdin
            for number in range(mebibytes):
                piece = block[number:] + block[:number]
                sent.update(piece)
                encoder.stdin.write(piece)
            encoding = peak_mib(encoder)
        with subprocess.Popen(f'exec {lacuna} decode stdin.[2-5].* -o -', shell=True, cwd=scratch,
                              stdout=subprocess.PIPE) as decoder:
            assert decoder.stdout
            for _ in range(mebibytes - 1):
                received.update(decoder.stdout.read(MIB))
            decoding = peak_mib(decoder)
            received.update(decoder.stdout.read())
    if encoder.returncode or decoder.returncode or sent.digest() != received.digest():
        raise SystemExit('the stream did not come back')
    print(f'{mebibytes >> 10:2} GiB at 4+2: peak memory {encoding:.1f} MiB to encode, '
          f'{decoding:.1f} MiB to decode')


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('lacuna', type=Path)
    parser.add_argument('report', choices=('peers', 'memory'))
    options = parser.parse_args()
    os.environ['LACUNA'] = str(options.lacuna.resolve())
    if options.report == 'peers':
        beside_peers()
    else:
        stream(1 << 10)
        stream(10 << 10)
