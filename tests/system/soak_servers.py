"""Samba and NFS-Ganesha on a pool, set up as the manual says. `make soak-servers` runs this."""
import contextlib
import ctypes
import re
import socket
import subprocess

import pytest

from harness import SOURCE, lacuna, run
from pools import MIB, need_root, noise, wait_until

CLONE_NEWNET = 0x40000000
DATA = noise(24 * MIB)

# In a mount namespace of its own, a server sees nothing that the machine's own servers keep.
HIDE_STATE = 'for d in /run /var/lib /var/log /var/cache; do mount -t tmpfs -o size=64m t $d; done'


@pytest.fixture(scope='module', autouse=True)
def only_loopback():
    need_root()
    assert ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0
    run('ip', 'link', 'set', 'lo', 'up')


def stanza(language, pool):
    text = re.search(rf'^```{language}\n(.*?)^```', (SOURCE / 'docs/servers.md').read_text(),
                     re.M | re.S)[1]
    return text.replace('/srv/tank', str(pool.mnt))


@pytest.fixture
def tank(pool):
    pool.mnt = pool.directory('tank')
    (pool.root / 'data').write_bytes(DATA)
    pool.create().mount('allow_other').mnt.chmod(0o1777)
    return pool


@contextlib.contextmanager
def server(pool, port, script):
    """Its processes have a namespace too, so they all end with the first."""
    def listens():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(('127.0.0.1', port)) == 0

    log = pool.root / 'server.log'
    with open(log, 'ab') as output:
        process = subprocess.Popen(
            ['unshare', '--mount', '--pid', '--kill-child', '--mount-proc', 'sh', '-ec',
             f'{HIDE_STATE}; {script}'], cwd=pool.root, stdin=subprocess.DEVNULL, stdout=output,
            stderr=output)
    try:
        wait_until(listens, 'the server listens')
        yield
    finally:
        process.kill()
        process.wait()
        print(log.read_text()[-4000:])
        wait_until(lambda: not run('ss', '-Hltn').stdout, 'the server has gone')


def samba(pool):
    (pool.root / 'smb.conf').write_text(
        f'[global]\nmap to guest = bad user\nload printers = no\nsmb ports = 445\n'
        f'{stanza("ini", pool)}guest ok = yes\n')
    return server(pool, 445, 'mkdir -p /run/samba /var/lib/samba/private /var/log/samba '
                  '/var/cache/samba; smbd -F --debug-stdout -s "$PWD/smb.conf"')


def smb(pool, commands):
    said = run('smbclient', '-N', '-s', 'smb.conf', '//127.0.0.1/tank', '-c', commands,
               cwd=pool.root).stdout
    assert 'NT_STATUS' not in said
    return said


def test_samba_stores_copies_and_fetches(tank):
    with samba(tank):
        smb(tank, 'mkdir films; put data films/new; rename films/new films/film; '
            'scopy films/film copy')
        assert 'film' in smb(tank, 'ls films/*')
    tank.umount()
    tank.lose(0, 1)
    with samba(tank.mount('allow_other')):
        smb(tank, 'get copy fetched; rm copy')
    assert (tank.root / 'fetched').read_bytes() == (tank.mnt / 'films/film').read_bytes() == DATA
    assert not (tank.mnt / 'copy').exists()


def test_samba_shows_snapshots_as_previous_versions(tank):
    (tank.mnt / 'letter').write_text('first')
    lacuna('snapshot', 'create', tank.path)
    (tank.mnt / 'letter').write_text('second')
    with samba(tank):
        version, = set(re.findall(r'@GMT-\S+', smb(tank, 'allinfo letter')))
        smb(tank, f'get {version}/letter old; get letter new')
    assert [(tank.root / name).read_text() for name in ('old', 'new')] == ['first', 'second']


def ganesha(pool):
    (pool.root / 'ganesha.conf').write_text(
        'NFS_CORE_PARAM { Enable_NLM = false; Enable_RQUOTA = false; }\n'
        f'NFSv4 {{ Graceless = true; }}\n{stanza("conf", pool)}')
    return server(pool, 2049, 'mkdir -p /run/rpcbind /run/ganesha /var/lib/nfs/ganesha; rpcbind; '
                  'ganesha.nfsd -F -L /dev/stderr -f "$PWD/ganesha.conf"')


def url(pool, version, name=''):
    return f'nfs://127.0.0.1{pool.mnt if version == 3 else "/tank"}/{name}?version={version}'


def await_export(pool, version):
    wait_until(lambda: run('nfs-ls', url(pool, version), status=None).returncode == 0,
               'the export is served')


@pytest.mark.parametrize('version', [3, 4])
def test_ganesha_stores_and_fetches_across_a_restart(tank, version):
    """Over NFS 4, libnfs 4.0 fails to write more than 4 KiB at once, on any filesystem."""
    (tank.root / 'note').write_text('text')
    with ganesha(tank):
        await_export(tank, version)
        run('nfs-cp', tank.root / 'note', url(tank, version, 'note'))
        run('nfs-cp', tank.root / 'data', url(tank, 3, 'film'))
    with ganesha(tank.remount('allow_other')):
        await_export(tank, version)
        assert 'film' in run('nfs-ls', url(tank, version)).stdout
        assert run('nfs-cat', url(tank, version, 'note')).stdout == 'text'
        assert run('nfs-cat', url(tank, version, 'film'), text=False).stdout == DATA


def test_a_client_keeps_its_handle_across_a_restart(tank):
    (tank.mnt / 'film').write_bytes(DATA)
    device = tank.mnt.stat().st_dev
    with contextlib.ExitStack() as cleanup:
        with ganesha(tank):
            await_export(tank, 3)
            client = cleanup.enter_context(
                subprocess.Popen(['nfs-cat', url(tank, 3, 'film')], stdout=subprocess.PIPE))
            cleanup.callback(client.kill)
            first = client.stdout.read(MIB)
        tank.umount()
        assert any(tank.directory(f'takes the least free device number {attempt}', '1M')
                   .stat().st_dev >= device for attempt in range(100))
        assert tank.mount('allow_other').mnt.stat().st_dev != device
        with ganesha(tank):
            await_export(tank, 3)
            assert first + client.stdout.read() == DATA and client.wait() == 0
