"""Where the build is, and how the system tests run its programs."""
import os
import subprocess
import sys
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get('LACUNA_BUILD', SOURCE / 'build')).resolve()
LACUNA = BUILD / 'lacuna'
SHM = os.environ.get('LACUNA_SHM', '/dev/shm')
SEED = int(os.environ.get('LACUNA_SEED', '1'))
CODES = ('rs', 'ldpc-staircase', 'ldpc-triangle', 'rlnc', 'rs-rizzo')

# Whoever has the harness can import the rig.
sys.path.append(str(SOURCE / 'tests'))


def run(*command, status=0, text=True, timeout=300, **options):
    """Run a program to its end, and insist on its exit status unless that is None."""
    if 'input' not in options:
        options.setdefault('stdin', subprocess.DEVNULL)
    result = subprocess.run([os.fspath(word) if isinstance(word, (Path, bytes)) else str(word)
                             for word in command],
                            capture_output=True, text=text, timeout=timeout, **options)
    assert status is None or result.returncode == status, (
        f'{command} exited {result.returncode}, not {status}\n'
        f'{result.stdout[-4000:]}\n{result.stderr[-4000:]}')
    return result


def lacuna(*arguments, **options):
    return run(LACUNA, *arguments, **options)
