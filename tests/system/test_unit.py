"""Runs each case of each CUnit program, tests/unit/test_*.c, as a test of its own."""
import pytest

from harness import BUILD, SOURCE, run


def cases():
    for source in sorted((SOURCE / 'tests/unit').glob('test_*.c')):
        program = BUILD / 'tests/unit' / source.stem
        for name in run(program, '--list').stdout.split() if program.exists() else [None]:
            threaded = 'thread' in f'{source.stem} {name}'
            yield pytest.param(program, name, id=f'{source.stem}-{name}',
                               marks=[pytest.mark.threads] if threaded else [])


@pytest.mark.sanitize
@pytest.mark.parametrize('program, name', cases())
def test_unit(program, name):
    if name is None:
        pytest.skip(f'{program.name} was not built')
    run(program, name, cwd=SOURCE, timeout=900)
