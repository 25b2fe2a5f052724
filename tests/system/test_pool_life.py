"""Seeded lives of a mounted pool, on real filesystems over disks that fail below the kernel.

tests/unit/test_pool_life.c lives far more of them on the simulator, and says what must hold.
"""
import contextlib
import os
import random
import shlex
import subprocess
import time

import pytest

from harness import SEED, lacuna, run
from pools import GIB, KIB, MIB, noise, wait_until, write_synced
from rig.disk import FILESYSTEMS

LIVES = int(os.environ.get('LACUNA_LIVES', 1))
STEPS = 20 if LIVES > 1 else 8


class Life:
    def __init__(self, rig, seed):
        self.rig, self.random = rig, random.Random(seed)
        self.filesystem = list(FILESYSTEMS)[(seed - 1) % len(FILESYSTEMS)]
        self.pool = rig.pool(members=5, k=2, m=2, filesystem=self.filesystem).mount()
        self.files, self.dead, self.away, self.rotten = {}, set(), set(), set()
        (self.pool.mnt / 'other').mkdir()
        self.status = self.pool.status()

    def members(self):
        paths = {member['path'] for member in self.status['members']}
        return [disk for disk in self.rig.disks if str(disk.path) in paths]

    def sound(self):
        return [disk for disk in self.members() if disk not in self.dead | self.away]

    def write(self):
        name = f'{self.random.choice([".", "other"])}/{self.random.getrandbits(32)}'
        data = noise(self.random.randrange(600 * KIB), name)
        with contextlib.suppress(OSError):
            write_synced(self.pool.mnt / name, data)
            self.files[name] = data

    def link(self):
        with contextlib.suppress(OSError, IndexError):
            name = self.random.choice(list(self.files))
            os.link(self.pool.mnt / name, self.pool.mnt / f'other/{self.random.getrandbits(32)}')

    def policy(self):
        lacuna('policy', self.pool.mnt / 'other', '-k', self.random.randint(1, 2),
               '-m', self.random.randint(1, 3), status=None)

    def job(self):
        name = self.random.choice(['scrub', 'repair', 'rebalance', 'add', 'remove', 'replace'])
        old = [self.random.choice(self.members()).path] if name in ('remove', 'replace') else []
        new = [self.rig.disk(self.filesystem).path] if name in ('add', 'replace') else []
        with subprocess.Popen([*self.pool.program(), name, self.pool.path, *old, *new]) as job:
            time.sleep(self.random.uniform(0, 0.3))
            self.random.choice([job.wait, job.terminate, self.crash])()

    def crash(self):
        self.pool.kill()
        wait_until(lambda: 'job' in self.pool.status() and not self.pool.status()['job'],
                   'a job that took the pool over has ended')
        self.pool.mount()

    def die(self):
        if self.status['tolerance'] > 0:
            self.dead.add(disk := self.random.choice(self.sound()))
            disk.die()

    def leave(self):
        if len(self.sound()) > 2:
            self.away.add(disk := self.random.choice(self.sound()))
            # Or the cover would go here too, when a survivor's namespace takes it off.
            run('mount', '--make-private', disk.path)
            run('mount', '-t', 'tmpfs', '-o', 'size=4k', 'empty', disk.path)

    def come_back(self):
        while self.away:
            run('umount', '--lazy', self.away.pop().path)
        for disk in self.sound():
            (disk.path / 'filler').unlink(missing_ok=True)

    def hang(self):
        self.random.choice(self.sound()).hang(self.random.uniform(0.5, 2))
        self.write()

    def fill(self):
        disk = self.random.choice(self.sound())
        space = os.statvfs(disk.path)
        run('fallocate', '-l', min(space.f_bfree * space.f_frsize, disk.size) - 2 * MIB,
            disk.path / 'filler', status=None)

    def rot(self):
        disk = self.random.choice(self.sound())
        fragments = sorted(disk.path.glob('lacuna.data/*'))
        with contextlib.suppress(OSError, LookupError):
            if self.status['tolerance'] > 0:
                disk.rot(disk.locate(self.random.choice(fragments), 200))
                self.rotten.add(disk)

    def check(self):
        """Rot is on members that are lost last, and otherwise the fullest hurt most."""
        wait_until(lambda: not self.pool.status()['job'], 'the job has ended')
        if self.rotten:
            self.pool.run('scrub', status=None)
        self.status = self.pool.status()
        print(self.status['state'], self.status['tolerance'])
        if self.status['tolerance'] == 0:
            return
        used = {member['path']: member['used'] for member in self.status['members']}
        disks = sorted(self.sound(), key=lambda disk: (disk in self.rotten, -used[str(disk.path)]))
        with self.rig.survivor(disks[self.status['tolerance']:]) as copy:
            assert copy.run('recover', *copy.members, status=None).returncode in (0, 1)
            copy.mount('ro')
            assert all((copy.mnt / name).read_bytes() == data for name, data in self.files.items())

    def step(self):
        step = self.random.choice([
            self.write, self.write, self.link, self.policy, self.job, self.job, self.crash,
            self.die, self.leave, self.come_back, self.hang, self.fill, self.rot])
        print(step.__name__, end=': ')
        step()
        self.check()

    def swap(self, disk):
        wait_until(lambda: run('umount', disk.path, status=None).returncode == 0,
                   'the dead disk is let go')
        disk.revive()
        disk.umount()
        disk.format(self.filesystem)
        disk.mount()

    def follow_advice(self):
        for _ in range(12):
            if (status := self.pool.status())['state'] == 'healthy':
                return
            words = shlex.split(status['advice'][0]['command'])[1:]
            print('advised:', *words)
            if words[0] == 'umount':
                self.pool.remount()
            else:
                lacuna(*(self.rig.disk(self.filesystem).path if word == 'NEW-DIRECTORY' else word
                         for word in words), status=None)
        pytest.fail(f'the advice does not lead to a healthy pool: {status}')


@pytest.mark.rig(space=3 * GIB)
@pytest.mark.parametrize('seed', range(SEED, SEED + LIVES))
def test_status_never_overstates_and_its_advice_leads_to_health(rig, seed):
    life = Life(rig, seed)
    try:
        life.write()
        for _ in range(STEPS):
            life.step()
    finally:
        life.come_back()
    while life.dead:
        life.swap(life.dead.pop())
    life.follow_advice()
    write_synced(life.pool.mnt / 'last', noise(MIB))
    life.check()
