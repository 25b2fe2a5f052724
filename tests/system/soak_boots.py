"""The manual's fstab and timers under real systemd, over three boots of tests/kernels/run's guest.

The tests of a class run in order. The last leaves a program writing while the guest shuts down.
"""
import json
import os
import re
from pathlib import Path

import pytest

from harness import SOURCE, lacuna, run
from pools import wait_until
from soak_services import FSTAB, holds_a_pool, systemctl

POOL, TANK = Path('/var/lib/lacuna/tank'), Path('/srv/tank')
DISKS = [Path(f'/mnt/disk{number}') for number in (1, 2, 3)]
TIMERS = ['lacuna-scrub@srv-tank', 'lacuna-snapshot@srv-tank']
LOGS = Path('/var/lib/written')


def start_writer(name, setting):
    LOGS.mkdir(exist_ok=True)
    run('systemd-run', '--unit', name, f'--property={setting}', SOURCE / 'tests/kernels/writer',
        TANK / name, LOGS / name)
    wait_until(lambda: (LOGS / name).exists() and (LOGS / name).stat().st_size > 100,
               'files are being written')


def check_all_that_was_written(name):
    """The file before these may have been in the middle of being replaced."""
    for number in (LOGS / name).read_text().split()[-499:]:
        assert (TANK / name / str(int(number) % 500)).read_text().split() == [number] * 10000


def await_mount():
    """It does not start the unit: the boot must."""
    wait_until(lambda: 'srv-tank.mount' not in systemctl('list-jobs'), 'the boot has tried it')
    assert holds_a_pool(TANK), run('journalctl', '-b', '-u', 'srv-tank.mount').stdout


def state():
    return json.loads(lacuna('status', '--json', TANK, status=None).stdout)['state']


class TestFirstBoot:
    def test_the_manuals_fstab_mounts_a_new_pool(self):
        manual = (SOURCE / 'docs/install.md').read_text()
        lines = re.search(r'## At boot.*?```\n(.*?)```', manual, re.S)[1]

        # Under emulation, udev can take longer than the manual allows a disk that is there.
        FSTAB.write_text(lines.replace('device-timeout=30s', 'device-timeout=5min'))
        for disk in DISKS:
            run('mkfs.ext4', '-L', disk.name, f'/dev/disk/by-id/virtio-{disk.name}')
        systemctl('daemon-reload')
        systemctl('start', *DISKS)
        POOL.parent.mkdir(exist_ok=True)
        lacuna('create', POOL, *DISKS)
        systemctl('start', TANK)
        assert state() == 'healthy'

    def test_the_timers_can_be_enabled(self):
        """They are left overdue, as after a long time switched off."""
        stamps = Path('/var/lib/systemd/timers')
        stamps.mkdir(exist_ok=True)
        for timer in TIMERS:
            systemctl('enable', '--no-reload', f'{timer}.timer')
            run('touch', '-d', '70 days ago', stamps / f'stamp-{timer}.timer')
            drop_in = Path(f'/etc/systemd/system/{timer}.timer.d')
            drop_in.mkdir()
            (drop_in / 'prompt.conf').write_text('[Timer]\nRandomizedDelaySec=0\nAccuracySec=1s\n')

    def test_a_service_that_needs_the_pool_writes(self):
        start_writer('orderly', f'RequiresMountsFor={TANK}')


class TestSecondBoot:
    def test_the_pool_was_unmounted_before_its_members_and_lost_nothing(self):
        await_mount()
        unmounted = re.findall(r'Unmounted \S+ - (/srv/tank|/mnt/disk\d)',
                               run('journalctl', '-b', '-1', '_PID=1').stdout)
        assert unmounted[0] == str(TANK) and len(unmounted) == 1 + len(DISKS)
        check_all_that_was_written('orderly')
        assert state() == 'healthy'

    @pytest.mark.parametrize('timer', TIMERS)
    def test_an_overdue_timer_runs_once_the_pool_is_mounted(self, timer):
        def show(name):
            return systemctl('show', '--value', '-p', name, f'{timer}.service')

        wait_until(lambda: show('InactiveEnterTimestampMonotonic') != '0', 'the service has ended')
        assert show('Result') == 'success', run('journalctl', '-b', '-u', timer).stdout
        assert show('ExecMainExitTimestampMonotonic') != '0'

    def test_the_timers_snapshot_holds_the_files(self):
        snapshot = min((TANK / '.snapshots').iterdir())
        assert sorted(os.listdir(snapshot / 'orderly')) == sorted(os.listdir(TANK / 'orderly'))

    def test_a_program_that_systemd_does_not_know_to_need_the_pool_writes(self):
        """It keeps the pool from being unmounted, until the last SIGTERM reaches the daemon too."""
        FSTAB.write_text(re.sub(r'(LABEL=disk2 .*device-timeout=)5min', r'\g<1>30s',
                                FSTAB.read_text()))
        start_writer('stray', 'DefaultDependencies=no')


class TestThirdBoot:
    def test_without_a_disk_the_pool_mounts_and_has_lost_nothing(self):
        await_mount()
        assert state() == 'degraded' and not os.listdir(DISKS[1])
        check_all_that_was_written('orderly')
        check_all_that_was_written('stray')
