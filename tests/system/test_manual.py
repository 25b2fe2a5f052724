"""The commands that the manual shows for pools and loose fragments, run as they stand there."""
import os
import re
import shutil
import subprocess

import pytest

from harness import BUILD, SOURCE, lacuna, run
from pools import MIB, empty, need_root, noise, tree_of, wait_until


def commands(page, heading):
    section = re.search(rf'^#+ {heading}\n(.*?)(?=^## |\Z)', (SOURCE / 'docs' / page).read_text(),
                        re.M | re.S)[1]
    blocks = ''.join(re.findall(r'^```sh\n(.*?)^```', section, re.M | re.S))
    return [line for line in blocks.splitlines() if not line.startswith('#')]


def follow(root, page, heading):
    """Returns the exit statuses. The manual's absolute paths lie under `root`."""
    environment = {**os.environ, 'PATH': f'{BUILD}:{os.environ["PATH"]}'}
    return [run('bash', '-o', 'pipefail', '-c', re.sub(r' /(?=var|mnt|srv)', f' {root}/', line),
                cwd=root, env=environment, status=None).returncode
            for line in commands(page, heading)]


@pytest.fixture
def tank(pool):
    """The machine of the runbooks, with two spare disks."""
    need_root()
    pool.path, pool.mnt = pool.root / 'var/lib/lacuna/tank', pool.root / 'srv/tank'
    disks = [pool.root / f'mnt/disk{number}' for number in range(1, 9)]
    for directory in pool.path.parent, pool.mnt, *disks:
        directory.mkdir(parents=True)
    pool.members = disks[:6]
    assert follow(pool.root, 'pool.md', 'Pools') == [0, 0, 0, 0]

    lacuna('mount', pool.path, pool.mnt)
    (pool.mnt / 'photos/2024').mkdir(parents=True)
    (pool.mnt / 'photos/2024/photo').write_bytes(noise(3 * MIB))
    lacuna('umount', pool.mnt)
    lacuna('mount', pool.path, pool.mnt)
    return pool


@pytest.mark.parametrize('page, heading, lost, statuses', [
    ('pool.md', 'Policies', [], [0, 0, 0]),
    ('status.md', 'Status and monitoring', [], [0, 0, 0]),
    ('runbooks.md', 'A disk died', [2], [1, 0]),
    ('runbooks.md', 'A disk is failing', [], [0, 0]),
    ('runbooks.md', 'Disks hang', [], [0]),
    ('runbooks.md', 'Grow', [], [0, 0, 0]),
    ('runbooks.md', 'Shrink', [], [0, 0]),
])
def test_a_mounted_pool_ends_healthy(tank, page, heading, lost, statuses):
    before = tree_of(tank.mnt)
    tank.lose(*lost)
    assert follow(tank.root, page, heading) == statuses
    tank.run('scrub')
    assert tree_of(tank.mnt) == before


def test_the_system_disk_died(tank):
    before = tree_of(tank.mnt)
    lacuna('umount', tank.mnt)
    empty(tank.root / 'var')
    assert follow(tank.root, 'runbooks.md', 'The system disk died') == [0, 0, 0, 0]
    assert tree_of(tank.mnt) == before


def test_more_than_m_disks_died(tank):
    tank.lose(0, 1, 2)
    assert follow(tank.root, 'runbooks.md', 'More than m disks died') == [3, 0, 0]
    assert os.listdir(tank.mnt / 'photos/2024') == ['photo']


def test_a_replacement_has_stopped(tank):
    old, new = tank.members[2], tank.root / 'mnt/disk7'
    with subprocess.Popen([*tank.program(), 'replace', tank.path, old, new, '--rate', '1K']) as job:
        wait_until(lambda: tank.status()['members'][2]['leaving'], 'it has begun')
        job.terminate()
    wait_until(lambda: not tank.status()['job'], 'it has stopped')
    assert follow(tank.root, 'runbooks.md', 'A replacement or a removal has stopped') == [0, 0]
    assert [member['path'] for member in tank.status()['members']] == list(map(str, tank.members))


def test_data_has_less_parity_than_its_policy(tank):
    lacuna('policy', tank.mnt, '-k', 3, '-m', 3)
    assert tank.status()['below_policy']
    assert follow(tank.root, 'runbooks.md', 'Data has less parity than its policy') == [0]
    assert tank.status()['tolerance'] == 3


def test_the_pool_is_in_doubt(tank):
    lacuna('umount', tank.mnt)
    shutil.copytree(tank.path, tank.root / 'older')
    lacuna('mount', tank.path, tank.mnt)
    (tank.mnt / 'newest').touch()
    lacuna('umount', tank.mnt)
    shutil.rmtree(tank.path)
    (tank.root / 'older').rename(tank.path)
    tank.lose(0, 1, 2)
    assert tank.status()['doubt']
    assert follow(tank.root, 'runbooks.md', 'The pool is in doubt') == [3]

    lacuna('mount', tank.path, tank.mnt, '-o', 'degraded')
    (tank.mnt / 'photos/2024/photo').unlink()
    for member in tank.members[:3]:
        tank.run('replace', member, member, status=None)
    assert tank.status()['state'] == 'healthy' and os.listdir(tank.mnt) == ['photos']


def test_getting_back_a_deleted_file(tank):
    before = tree_of(tank.mnt / 'photos/2024')
    assert follow(tank.root, 'snapshots.md', 'Snapshots and clones') == [0] * 3
    (tank.mnt / 'photos/2024/photo').unlink()
    assert follow(tank.root, 'snapshots.md', 'Getting back a deleted file') == [0] * 3
    assert tree_of(tank.mnt / 'photos/2024') == before
    shutil.rmtree(tank.mnt / 'photos')
    assert follow(tank.root, 'snapshots.md', 'Rolling back') == [0] * 3
    assert tree_of(tank.mnt / 'photos/2024') == before


def test_loose_fragments(tmp_path):
    (tmp_path / 'photos').mkdir()
    (tmp_path / 'photos/photo').write_bytes(noise(MIB))
    shutil.make_archive(tmp_path / 'photos', 'tar', tmp_path, 'photos')
    assert follow(tmp_path, 'fragments.md', 'Loose fragments') == [0] * 7
    assert (tmp_path / 'restored.tar').read_bytes() == (tmp_path / 'photos.tar').read_bytes()
    assert follow(tmp_path, 'fragments.md', 'A directory for each fragment') == [0] * 3
    assert os.listdir(tmp_path / 'b') == ['photos.tar.1.lacuna']


def test_protecting_files(tmp_path):
    (tmp_path / 'photos').mkdir()
    (tmp_path / 'photos/hills.jpg').write_bytes(noise(MIB))
    (tmp_path / 'photos/beach.jpg').write_bytes(beach := noise(MIB // 16))
    assert follow(tmp_path, 'parity.md', 'Protecting files where they lie') == [0] * 4
    assert (tmp_path / 'photos/beach.jpg').read_bytes() == beach
