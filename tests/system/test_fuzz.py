"""Gives each libFuzzer target, tests/fuzz/fuzz_*.c, a short seeded run.

A target is a program of that name in check_PROGRAMS, inside `if FUZZERS`, linked with
$(FUZZ_LDFLAGS). Files in tests/fuzz/corpus/NAME, if there are any, are its first inputs.
LACUNA_FUZZ_RUNS asks for a longer run.
"""
import os

import pytest

from harness import BUILD, SEED, SOURCE, run

RUNS = int(os.environ.get('LACUNA_FUZZ_RUNS', '20000'))
TARGETS = sorted(source.stem for source in (SOURCE / 'tests/fuzz').glob('fuzz_*.c'))


@pytest.mark.sanitize
@pytest.mark.parametrize('target', TARGETS)
def test_fuzz(target, tmp_path):
    program = BUILD / 'tests/fuzz' / target
    if not program.exists():
        pytest.skip(f'{target} was not built; configure with --enable-fuzzers CC=clang')
    corpus = SOURCE / 'tests/fuzz/corpus' / target
    found = tmp_path / 'found'
    found.mkdir()
    result = run(program, f'-seed={SEED}', f'-runs={RUNS}', '-malloc_limit_mb=256', '-timeout=60',
                 found, *([corpus] if corpus.is_dir() else []),
                 cwd=tmp_path, errors='replace', timeout=None)
    assert 'Done ' in result.stderr
