"""Puts faults back into the pool, one at a time, to show that the test of a life catches each.

Usage, in the build directory: mutants.py COMPILE LINK OBJECTS
"""
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]
LIVES = 150

# What the fault is; and a file, a pattern in it, and what takes the pattern's place.
FAULTS = {
    'the page cache vouches for a dead disk':
        ('member/presence.c', r'->read_device\(', '->read('),
    'a scrub forgets the damage that it finds':
        ('segment/damage.c', r'& ~sound\) \| damaged\)', '& ~sound) & ~damaged)'),
    'a rebuild decodes around damage, and forgets it':
        ('segment/read.c', r'if \(gather->damaged\)\s+record_and_queue',
         'if (gather->damaged && !gather->framed) record_and_queue'),
    'data below its policy is healthy':
        ('pool/health.c', r'health->below_policy \|\|', ''),
    'a link that asks for more parity goes unnoticed':
        ('io/audit.c', r'offered\.policy\.m > own\.policy\.m', 'false'),
    'a file follows the weakest of its links':
        ('../meta/queries.c', r'a->m > b->m', '(b->m == 0 || a->m < b->m)'),
    'repair leaves data below its policy':
        ('jobs/repair.c', r'io_below_policy\(job->jobs->io\)', 'false'),
}


def is_caught(fault, commands, directory):
    name, pattern, replacement = fault
    compile_command, link_command, objects = commands
    text, count = re.subn(pattern, replacement, (SOURCE / 'fusefs' / name).read_text())
    assert count > 0, f'{name} no longer has {pattern}'
    (directory / 'mutant.c').write_text(text)
    subprocess.run(f'{compile_command} -w -c -o {directory}/mutant.o {directory}/mutant.c && '
                   f'{link_command} -o {directory}/life {directory}/mutant.o {objects}',
                   shell=True, check=True)
    result = subprocess.run(directory / 'life', env={**os.environ, 'LACUNA_LIVES': str(LIVES)},
                            capture_output=True, text=True)
    return re.search(r'LACUNA_SEED=(\d+).*=> (.*?)$', result.stderr, re.S | re.M)


def main():
    missed = 0
    for description, fault in FAULTS.items():
        with tempfile.TemporaryDirectory() as directory:
            caught = is_caught(fault, sys.argv[1:], Path(directory))
        print(f'{description}: ' + (f'in life {caught[1]}, {caught[2]}' if caught else 'MISSED'),
              flush=True)
        missed += not caught
    print(f'{len(FAULTS) - missed} passed, {missed} failed')
    return missed > 0


if __name__ == '__main__':
    sys.exit(main())
