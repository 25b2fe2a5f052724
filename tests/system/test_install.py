"""What `make install` and `make dist` deliver. tests/install/run tries the rest, in fresh roots."""
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from harness import BUILD, SOURCE, lacuna, run
from pools import need_root
from test_command import COMMANDS

MANUAL = SOURCE / 'docs/install.md'


def need(program):
    if not shutil.which(program):
        pytest.skip(f'{program} is not installed')
    return program


def isolated(script, *arguments, **options):
    """Runs a script with mounts, processes and a /run of its own, which all end with it."""
    need_root()

    # It lets go of its copies of other pools' mounts, whose daemons would wait for it.
    preamble = r'''
        findmnt -ln -t fuse.lacuna -o TARGET | tac | xargs -r -d '\n' -n 1 umount -cil || true
        mount -n -t tmpfs tmpfs /run
    '''
    return run('unshare', '--mount', '--pid', '--fork', '--kill-child', '--mount-proc',
               'bash', '-euc', preamble + script, 'bash', *arguments, **options)


def make(*arguments):
    """Over an overlay: installing relinks the libraries, which other tests are using."""
    isolated('''
        mkdir /run/upper /run/work
        mount -t overlay overlay -o "lowerdir=$1,upperdir=/run/upper,workdir=/run/work" "$1"
        make -C "$@"
    ''', BUILD, *arguments)


def files_below(root):
    return {str(path.relative_to(root)) for path in root.rglob('*') if not path.is_dir()}


@pytest.fixture(scope='module')
def staged(tmp_path_factory):
    destdir = tmp_path_factory.mktemp('destdir')
    make('install', f'DESTDIR={destdir}')
    return destdir


@pytest.fixture(scope='module')
def prefix(staged):
    [command] = staged.glob('**/bin/lacuna')
    return command.parents[1]


def test_uninstall_takes_away_all_that_install_put(staged, prefix, tmp_path):
    assert files_below(prefix) >= {
        'bin/lacuna', 'include/lacuna/stripe.h', 'lib/liblacuna.so.1', 'lib/liblacuna-backend.so.1',
        'lib/pkgconfig/lacuna.pc', 'lib/systemd/system/lacuna-scrub@.timer',
        'share/bash-completion/completions/lacuna'}
    copy = shutil.copytree(staged, tmp_path / 'copy', symlinks=True)
    make('uninstall', f'DESTDIR={copy}')
    assert not files_below(copy)
    assert not list(copy.rglob('*lacuna*'))


def test_the_examples_build_against_the_installed_library(staged, prefix, tmp_path):
    environment = {**os.environ, 'PKG_CONFIG_PATH': str(prefix / 'lib/pkgconfig'),
                   'PKG_CONFIG_SYSROOT_DIR': str(staged), 'LD_LIBRARY_PATH': str(prefix / 'lib')}
    flags = shlex.split(run('pkg-config', '--cflags', '--libs', 'lacuna', env=environment).stdout)
    examples = sorted((SOURCE / 'examples').glob('*.c'))
    assert examples
    for example in examples:
        run('cc', '-Wall', '-Werror', shutil.copy(example, tmp_path), *flags, cwd=tmp_path)
        assert (run(tmp_path / 'a.out', env=environment).stdout
                == run(BUILD / 'examples' / example.stem).stdout)


@pytest.mark.parametrize('compiler, language', [('cc', 'c'), ('c++', 'c++')])
def test_the_installed_backend_header_stands_alone(prefix, compiler, language):
    flags = run('pkg-config', '--cflags', prefix / 'lib/pkgconfig/lacuna-backend.pc').stdout
    run(need(compiler), '-x', language, '-Wall', '-Werror', '-fsyntax-only', '-I',
        prefix / 'include', *shlex.split(flags), '-', input='#include <lacuna/backend.h>\n')


def read_man_page(prefix, name):
    result = run(need('man'), '--warnings=w', '-M', prefix / 'share/man', name,
                 env={'PATH': os.environ['PATH'], 'LC_ALL': 'C', 'MANWIDTH': '200'})
    assert not result.stderr
    return ' '.join(result.stdout.split())


def test_the_man_pages_say_all_that_help_does(prefix):
    overview = read_man_page(prefix, 'lacuna')
    for command, summary in re.findall(r'^  (\w+) +(.*)', lacuna('--help').stdout, re.M):
        assert f'lacuna-{command}(1) {summary}' in overview
        page = read_man_page(prefix, f'lacuna-{command}')
        for line in lacuna(command, '--help').stdout.splitlines():
            assert ' '.join(re.sub('^(Usage|Options|Example):', '', line).split()) in page
    assert len(list(prefix.glob('share/man/man1/*'))) == 1 + len(COMMANDS)


def test_the_helpers_man_page_has_every_mount_option(prefix):
    page = read_man_page(prefix, 'mount.lacuna')
    assert page == read_man_page(prefix, 'umount.fuse.lacuna')
    listed = re.search(r'by commas:(.*?)\.', lacuna('mount', '--help').stdout, re.S)[1]
    described = page.partition('MOUNT OPTIONS')[2].partition('AT BOOT')[0]
    assert set(re.findall(r'\w+', listed)) <= set(re.findall(r'\w+', described))


@pytest.fixture
def system(staged, prefix, pool):
    """Runs a script where Lacuna is installed, with a pool in $POOL and a mount point in $MNT."""
    if not os.access('/dev/fuse', os.W_OK):
        pytest.skip('needs /dev/fuse')
    pool.create(3, 2, 1)
    [helper] = staged.rglob('mount.lacuna')
    installed = Path('/', prefix.relative_to(staged))
    preamble = f'''
        cover() {{ mount -t overlay overlay -o "lowerdir=$1:$(realpath "$2")" "$2"; }}
        mkdir /run/etc && touch /run/fstab && ln -s /run/fstab /run/etc/fstab
        cover /run/etc /etc
        cover {helper.parent} /sbin
        cover {prefix} {installed}
        cover {prefix}/lib /usr/lib
        PATH={installed}/bin:$PATH
        fstab() {{ echo "${{POOL// /\\\\040}} ${{MNT// /\\\\040}} lacuna $1 0 0" >/etc/fstab; }}
        expect() {{ local status=0; "${{@:2}}" || status=$?; [ $status = "$1" ]; }}
        set -x
    '''
    environment = {**os.environ, 'POOL': str(pool.path), 'MNT': str(pool.mnt), 'LC_ALL': 'C'}
    return lambda script: isolated(preamble + script, env=environment, cwd=pool.root)


def test_an_fstab_line_mounts_with_its_options(system):
    options = system('''
        mount -t lacuna "$POOL" "$MNT"
        echo kept >"$MNT/file"
        expect 1 setpriv --reuid 65534 cat "$MNT/file"
        umount "$MNT"

        fstab ro,nofail,allow_other,noatime,x-systemd.after=/mnt/disk1
        mount -a
        mount -a
        [ "$(setpriv --reuid 65534 cat "$MNT/file")" = kept ]
        expect 1 touch "$MNT/new"
        findmnt -n -o OPTIONS -M "$MNT"
        umount "$MNT"
        expect 1 findmnt -M "$MNT"
    ''').stdout
    [mounted_once] = options.splitlines()
    assert set(mounted_once.split(',')) >= {'ro', 'allow_other', 'noatime'}


@pytest.mark.parametrize('umount', ['umount "$MNT"', 'umount -c "$MNT"'])
def test_plain_umount_waits_for_the_last_commit(system, umount):
    """The end of the namespace kills any daemon that is left, as a power cut would."""
    log = system(f'''
        mount -t lacuna "$POOL" "$MNT"
        head -c 3M /dev/urandom | tee original >"$MNT/file"
        LIBMOUNT_DEBUG=cxt {umount}
        flock --nonblock "$POOL/lock" true
    ''').stderr
    assert re.search(r'argv\[0\] = ".*/umount.fuse.lacuna"', log)
    system('mount -t lacuna "$POOL" "$MNT"; cmp original "$MNT/file"; umount "$MNT"')


def test_umount_copes_with_busy_bound_and_lazy_mounts(system):
    log = system('''
        mount -t lacuna "$POOL" "$MNT"
        mkdir bound
        mount --bind "$MNT" bound
        umount bound
        exec 3>"$MNT/file"
        expect 32 umount "$MNT"
        umount -l "$MNT"
        expect 1 findmnt -M "$MNT"
        echo late >&3
        exec 3>&-
        flock "$POOL/lock" true
        mount -t lacuna "$POOL" "$MNT"
        grep late "$MNT/file"
        umount "$MNT"
    ''').stderr
    assert 'is in use' in log and 'waiting' not in log


def test_the_helper_takes_the_flags_of_mount(system):
    result = system('''
        mount -t lacuna -fv "$POOL" "$MNT"
        expect 1 findmnt -M "$MNT"
        expect 32 mount -t lacuna -o odd,noatime "$POOL" "$MNT"
        mount -t lacuna -sn -o 'odd,noexec,*,odder=1' "$POOL" "$MNT"
        findmnt -O noexec -M "$MNT"
        [ ! -s /run/mount/utab ]
        lacuna umount "$MNT"

        expect 32 mount -t lacuna -s absent "$MNT"
        mount -t lacuna -o nofail absent "$MNT"
        expect 1 findmnt -M "$MNT"
        expect 1 /sbin/mount.lacuna "$POOL"
    ''')
    assert result.stdout.startswith('lacuna mount ')
    for complaint in "'odd' is not a mount option", 'does not exist':
        assert complaint in result.stderr


def test_mount_remounts_and_keeps_the_other_options(system):
    system('''
        mount -t fuse.lacuna -o nosuid "$POOL" "$MNT"
        mount -o remount,ro "$MNT"
        expect 1 touch "$MNT/file"
        mount -o remount,rw "$MNT"
        touch "$MNT/file"
        findmnt -O rw,nosuid -M "$MNT"
        umount "$MNT"

        fstab defaults
        lacuna status "$MNT"
    ''')


def test_systemd_accepts_the_scrub_units(system):
    report = system(need('systemd-analyze') + ' verify lacuna-scrub@srv-tank.{timer,service} 2>&1')
    assert 'lacuna' not in report.stdout


def test_systemd_accepts_the_snapshot_units(system):
    assert 'lacuna' not in system(
        need('systemd-analyze') + ' verify lacuna-snapshot@srv-tank.{timer,service} 2>&1').stdout


def test_the_scrub_service_scrubs_the_pool_at_its_mount_point(system, prefix, pool):
    unit = (prefix / 'lib/systemd/system/lacuna-scrub@.service').read_text()
    command = re.search('^ExecStart=(.*)', unit, re.M)[1].replace('$$', '$').replace('%f', '"$MNT"')
    log = system(f'''
        expect 2 {command}
        mount -t lacuna "$POOL" "$MNT"
        head -c 1M /dev/urandom >"$MNT/file"
        sync "$MNT/file"
        SCRUB_OPTIONS='--rate 1G' {command}
        truncate -s 5000 'disk 1'/lacuna.data/*
        expect 1 {command}
        umount "$MNT"
    ''').stderr
    assert f'no pool is mounted at {pool.mnt}' in log


def test_systemd_orders_the_manuals_pool_after_its_members_without_needing_them(tmp_path):
    generator = Path('/lib/systemd/system-generators/systemd-fstab-generator')
    (tmp_path / 'fstab').write_text(re.search(r'^LABEL=[^`]*', MANUAL.read_text(), re.M)[0])
    run(need(generator), tmp_path, tmp_path, tmp_path,
        env={'SYSTEMD_FSTAB': str(tmp_path / 'fstab'), 'SYSTEMD_PROC_CMDLINE': '',
             'SYSTEMD_LOG_TARGET': 'console'})
    unit = (tmp_path / 'srv-tank.mount').read_text()
    after = ' '.join(re.findall('^After=(.*)', unit, re.M)).split()
    assert {f'mnt-disk{number}.mount' for number in (1, 2, 3)} <= set(after)
    assert 'Type=lacuna' in unit and 'Requires' not in unit


def test_the_tarball_holds_all_that_git_tracks(tmp_path):
    if not (SOURCE / '.git').exists():
        pytest.skip('this is not a git checkout')
    make('distdir', f'distdir={tmp_path}/tree')
    tracked = run('git', '-C', SOURCE, 'ls-files').stdout.splitlines()
    assert {'configure', *tracked} <= files_below(tmp_path / 'tree')


def test_configure_names_all_that_is_missing_with_its_debian_package(tmp_path):
    complaint = run(SOURCE / 'configure', f'--with-liberasurecode={tmp_path}', 'PYTHON=false',
                    f'PKG_CONFIG_LIBDIR={tmp_path}', 'PKG_CONFIG_PATH=', cwd=tmp_path,
                    status=1).stderr.partition('missing dependencies:')[2]
    named = set(' '.join(re.findall(r'apt-get install ([^(\n]*)', complaint)).split())
    documented = re.search(r'apt-get install gcc ([^`]*)', MANUAL.read_text())[1].split()
    assert named == set(documented) - {'\\', 'libc6-dev', 'make', 'pkgconf', 'fuse3'}
    assert '--disable-fuse' in complaint and '--disable-python' in complaint
