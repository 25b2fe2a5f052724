"""A pool under systemd's automounter and the kernel's NFS server, in a guest of tests/kernels/run.

These change /etc/fstab and /etc/exports, so they are for that guest alone.
"""
import contextlib
import os
import re
import stat
from pathlib import Path

import pytest

from harness import SOURCE, lacuna, run
from pools import MIB, NOBODY, noise, wait_until, write_synced

if 'boot_name=' not in Path('/proc/cmdline').read_text():
    pytest.skip('needs a guest of tests/kernels/run', allow_module_level=True)

FSTAB, EXPORTS = Path('/etc/fstab'), Path('/etc/exports')


def systemctl(*arguments, **options):
    return run('systemctl', *arguments, timeout=1800, **options).stdout.strip()


def holds_a_pool(mountpoint):
    return run('findmnt', '-t', 'fuse.lacuna', '-M', mountpoint, status=None).returncode == 0


def daemons():
    return run('pgrep', '-x', 'lacuna', status=None).stdout.split()


@pytest.fixture
def automount(pool):
    pool.path = pool.root / 'pool'
    pool.create(3, 2, 1)
    before = FSTAB.read_text()
    FSTAB.write_text(f'{before}{pool.path} /srv/auto lacuna '
                     'allow_other,x-systemd.automount,x-systemd.idle-timeout=10s 0 0\n')
    systemctl('daemon-reload')
    systemctl('start', 'srv-auto.automount')
    yield Path('/srv/auto')
    systemctl('stop', 'srv-auto.automount', 'srv-auto.mount')
    FSTAB.write_text(before)


def test_an_automount_comes_on_demand_and_goes_when_idle(pool, automount):
    assert not holds_a_pool(automount)
    run('sh', '-c', 'echo text >/srv/auto/file')
    wait_until(lambda: not holds_a_pool(automount) and not daemons(), 'the mount has expired')

    with open(automount / 'file') as held:
        assert held.read() == 'text\n'
        lacuna('status', automount)
        run('kill', *daemons())
        wait_until(lambda: not daemons(), 'the daemon has ended')
    wait_until(lambda: systemctl('is-active', 'srv-auto.mount', status=None) != 'active',
               'systemd has noticed')
    assert run('cat', automount / 'file').stdout == 'text\n'


class Share:
    """The manual's export, and a client of it on loopback."""

    def __init__(self, pool, version):
        self.pool = pool
        self.client = pool.directory('client')
        manual = (SOURCE / 'docs/servers.md').read_text()
        options = re.search(r'^/srv/tank \S+\((.*)\)$', manual, re.M)[1]
        EXPORTS.write_text(f'"{pool.mnt}" 127.0.0.1({options},no_root_squash)\n')
        systemctl('reset-failed')
        systemctl('start', 'nfs-server')
        run('exportfs', '-r')
        run('mount', '-t', 'nfs', '-o', f'vers={version},nolock,noac,lookupcache=none',
            f'127.0.0.1:{pool.mnt}', self.client)

    def crash(self):
        """The client stays mounted, and goes on with the handles that it has."""
        self.pool.daemon.kill()
        systemctl('stop', 'nfs-server')
        self.pool.kill()
        self.pool.mount('allow_other')
        systemctl('reset-failed')
        systemctl('start', 'nfs-server')

    def close(self):
        run('umount', '-fl', self.client)
        EXPORTS.write_text('')
        systemctl('stop', 'nfs-server')


@pytest.fixture(params=['3', '4.2'])
def share(pool, request):
    # After a restart, an NFS 4 server otherwise holds its clients up for 90 seconds.
    run('nfsconf', '--set', 'nfsd', 'grace-time', 10)
    run('nfsconf', '--set', 'nfsd', 'lease-time', 10)
    run('nfsconf', '--set', 'mountd', 'manage-gids', 'n')
    pool.mnt = pool.mnt.rename(pool.root / 'export')
    with contextlib.closing(Share(pool.create(3, 2, 1).mount('allow_other'), request.param)) as it:
        yield it


def test_an_nfs_client_goes_on_after_the_daemon_is_killed(share):
    data = noise(3 * MIB)
    write_synced(share.client / 'old', data)
    (share.client / 'old').rename(share.client / 'new')
    share.crash()
    assert os.listdir(share.pool.mnt) == ['new'] and (share.client / 'new').read_bytes() == data


@pytest.mark.parametrize('share', ['3'], indirect=True)
def test_each_change_that_the_nfs_server_acknowledged_outlasts_a_kill(share):
    def listing():
        return sorted((entry.name, entry.lstat().st_mode, entry.lstat().st_size)
                      for entry in share.pool.mnt.iterdir())

    file, other = share.client / 'file', share.client / 'other'
    for change in (lambda: os.mknod(file), lambda: file.chmod(0o640), lambda: os.link(file, other),
                   other.unlink):
        change()
        acknowledged = listing()
        share.crash()
        assert listing() == acknowledged


@pytest.mark.parametrize('share', ['3'], indirect=True)
def test_an_nfs_client_keeps_setgid_by_its_supplementary_groups(share):
    path = share.client / 'directory'
    path.mkdir()
    os.chown(path, NOBODY, 50)
    for groups, mode in ([50], 0o2775), ([], 0o775):
        path.chmod(0o2775)
        run('chmod', '2775', path, user=NOBODY, group=NOBODY, extra_groups=groups, cwd='/')
        assert stat.S_IMODE(path.stat().st_mode) == mode
