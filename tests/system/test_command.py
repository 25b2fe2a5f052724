"""The habits of the lacuna command: help, version, suggestions, spellings and completion."""
import re
import shlex
from pathlib import Path

import pytest

from harness import CODES, LACUNA, SOURCE, lacuna, run

COMMANDS = ('create mount umount status iostat scrub recover replace add remove policy rebalance '
            'stop snapshot '
            'protect verify repair encode decode rebuild inspect rescue symbols').split()
BASH_COMPLETION = Path('/usr/share/bash-completion/bash_completion')


def repair_symbols(code='rs', size='64', length=64, **options):
    return lacuna('symbols', '--code', code, '-k', 8, '-n', 16, '--symbol-size', size,
                  input=(bytes(range(251)) * length)[:8 * length], text=False, **options)


def test_help_lists_every_subcommand():
    overview = lacuna('--help').stdout
    assert re.findall(r'^  (\w+) +\w', overview, re.M) == COMMANDS
    assert lacuna(status=2).stderr == overview
    assert lacuna('help', 'add').stdout == lacuna('add', '-h').stdout != overview


@pytest.mark.parametrize('command', COMMANDS)
def test_a_subcommand_has_help_with_an_example_that_uses_its_options(command):
    text = lacuna(command, '--help').stdout
    assert text.startswith(f'Usage: lacuna {command} ')
    usage, example = text.split('\nExample:\n')
    _, called, arguments = example.partition(f'lacuna {command} ')
    assert called
    for option in re.findall(r'(?<!\S)-[\w-]+', arguments):
        assert re.search(rf'^ +(-., )?{option}\b', usage, re.M), option


def test_the_version_is_that_of_the_source_and_of_the_packages():
    version = re.fullmatch(r'lacuna (\d+\.\d+\.\d+)\n', lacuna('--version').stdout)[1]
    assert f'AC_INIT([Lacuna], [{version}]' in (SOURCE / 'configure.ac').read_text()
    assert (SOURCE / 'debian/changelog').read_text().startswith(f'lacuna ({version})')


@pytest.mark.parametrize('typed, meant', [('stauts', 'status'), ('unmount', 'umount'),
                                          ('scrubb', 'scrub'), ('REPAIR', 'repair'),
                                          ('rebalence', 'rebalance'), ('encod', 'encode')])
def test_a_mistyped_subcommand_suggests_the_nearest(typed, meant):
    assert f"did you mean '{meant}'?" in lacuna(typed, status=2).stderr


@pytest.mark.parametrize('typed', ['xyzzy', '', 'q' * 5000], ids=['unlike', 'empty', 'long'])
def test_nothing_is_suggested_for_a_word_like_no_subcommand(typed):
    assert "'lacuna --help' lists them" in lacuna(typed, status=2).stderr


def test_code_names_take_any_case_and_either_dash():
    outputs = {code: repair_symbols(code).stdout for code in CODES}
    assert len(set(outputs.values())) == len(CODES)
    for code in CODES:
        for spelling in code.upper(), code.title().replace('-', '_'):
            assert repair_symbols(spelling).stdout == outputs[code]
    complaint = repair_symbols('raptor', status=2).stderr.decode()
    assert all(code in complaint for code in CODES)


@pytest.mark.parametrize('size', ['2048', '2K', '2k', '2KB', '2KiB', '2 kib', '2048B', '2.0K',
                                  '0.001953125M'])
def test_a_size_may_be_in_kibibytes(size):
    assert len(repair_symbols(size=size, length=2048).stdout) == 8 * 2048


@pytest.mark.parametrize('unit, shift', [('K', 10), ('M', 20), ('G', 30), ('T', 40)])
def test_units_are_powers_of_1024(pool, unit, shift):
    """The greatest rate that is accepted shows what each unit is worth."""
    complaint = pool.create(3, 2, 1).run('scrub', '--rate', '0', status=2).stderr
    most = int(re.search(r' to (\d+),', complaint)[1]) >> shift
    pool.run('scrub', '--rate', f'{most}{unit}')
    assert '--rate takes' in pool.run('scrub', '--rate', f'{most + 1}{unit}', status=2).stderr


@pytest.mark.parametrize('size', ['', 'K', '-1', '1.5', '1,5K', '1.K', '1X', '1KK', '1K/s', '1e3',
                                  '17179869184G'])
def test_a_bad_size_is_refused(size):
    assert b'--symbol-size takes a size' in repair_symbols(size=size, status=2).stderr


def complete(line, cwd=None):
    """What bash would offer for a tab at the end of the line."""
    if not BASH_COMPLETION.exists():
        pytest.skip('bash-completion is not installed')
    words = [str(LACUNA)] + [word for word in re.split(r' |(=)', line) if word is not None]
    script = f'''
        . {BASH_COMPLETION}
        . {shlex.quote(str(SOURCE / 'system/completion.bash'))}
        compopt() {{ :; }}
        COMP_LINE=$0 COMP_POINT=${{#0}} COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        read -r _ _ function _ < <(complete -p lacuna)
        "$function" "$1" "${{@: -1}}" "${{@: -2:1}}"
        printf '%s\\n' "${{COMPREPLY[@]}}"'''
    result = run('bash', '-c', script, f'{LACUNA} {line}', *words, cwd=cwd)
    assert not result.stderr
    return set(result.stdout.splitlines()) - {''}


@pytest.mark.parametrize('line, offers', [
    ('', COMMANDS),
    ('rep', ['repair', 'replace']),
    ('--v', ['--version']),
    ('help sc', ['scrub']),
    ('nonsense ', []),
    ('create p --code ', CODES),
    ('encode --code ', CODES),
    ('policy --code=ld', ['ldpc-staircase', 'ldpc-triangle']),
    ('create p -k ', []),
    ('mount p m -o ro,noa', ['ro,noatime']),
    ('mount -f ', ['folder']),
    ('scrub ', ['folder']),
    ('snapshot d', ['delete', 'diff']),
    ('snapshot list ', ['folder']),
    ('repair f', ['file', 'folder']),
    ('decode f', ['file', 'folder']),
    ('decode x -o fi', ['file']),
    ('rebuild x -o ', ['folder']),
])
def test_completion(tmp_path, line, offers):
    (tmp_path / 'file').touch()
    (tmp_path / 'folder').mkdir()
    assert complete(line, tmp_path) == set(offers)


@pytest.mark.parametrize('command, options', [
    ('status', '--json --prometheus --no-wake'),
    ('symbols', '--code --source --total --symbol-size --field --n1 --seed'),
])
def test_completion_offers_every_option(command, options):
    assert complete(f'{command} --') == {'--help', *options.split()}


def test_completion_offers_the_mount_options_that_help_names():
    listed = re.search(r'by commas:(.*?)\.', lacuna('mount', '--help').stdout, re.S)[1]
    assert complete('mount -o ') == set(re.findall(r'\w+=?', listed)) - {'and', 'PROGRAM', 'TIME'}


def test_completion_offers_mounted_pools_to_umount(pool):
    assert str(pool.create(3, 2, 1).mount().mnt) in complete('umount /')
    pool.umount()
    assert str(pool.mnt) not in complete('umount /')


def test_completion_offers_a_pools_snapshots(pool):
    pool.path = pool.root / 'pool'
    pool.create(3, 2, 1)
    for name in 'monday', '$(touch oops)':
        pool.snapshot('create', name)
    assert complete('snapshot delete pool ', pool.root) == {'monday', '$(touch oops)'}
    assert complete('snapshot diff pool m', pool.root) == {'monday'}
    assert not (pool.root / 'oops').exists()
