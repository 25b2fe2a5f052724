"""Scratch space stops whatever would outgrow it, with root and without."""
import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from harness import SOURCE, run
from pools import GIB, MIB, need_root
from rig.scratch import mount_image, mount_tmpfs, scratch


@pytest.mark.parametrize('mount', [mount_tmpfs, mount_image])
def test_a_mounted_one_fills_up_and_goes_away(mount):
    need_root()
    with scratch(8 * MIB, mount) as directory:
        assert not any(directory.iterdir())
        with pytest.raises(OSError) as caught:
            (directory / 'file').write_bytes(bytes(9 * MIB))
        assert caught.value.errno == errno.ENOSPC
    assert not directory.exists()


def test_a_watched_one_interrupts_its_user_and_goes_away():
    with pytest.raises(KeyboardInterrupt), scratch(2 * MIB, mount=None) as directory:
        (directory / 'file').write_bytes(os.urandom(3 * MIB))
        time.sleep(120)
    assert not directory.exists()


def test_the_tests_have_limits(tmp_path, pool):
    need_root()
    for directory in tmp_path, pool.root, os.environ['TMPDIR'], os.environ['LACUNA_SHM']:
        assert shutil.disk_usage(directory).total <= 4 * GIB


def test_a_command_gets_limits_and_keeps_its_exit_status():
    script = 'echo "$TMPDIR"; echo "$LACUNA_SHM"; exit 7'
    places = run(sys.executable, SOURCE / 'tests/rig/limited', '--disk=8', 'sh', '-c', script,
                 status=7).stdout.splitlines()
    assert len(set(places)) == 2 and not any(Path(place).exists() for place in places)


def test_a_mount_namespace_of_another_program_does_not_hold_up_a_test(pool):
    need_root()
    pool.create().mount()
    with subprocess.Popen(['unshare', '--mount', 'sh', '-c', 'echo; exec cat'],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        mounts = Path(f'/proc/{other.pid}/mounts')
        assert pool.root.name in mounts.read_text()
        pool.umount()
        assert pool.root.name not in mounts.read_text()
