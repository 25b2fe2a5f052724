"""A file that is created only for writing bypasses the page cache, and nobody can tell."""
import ctypes
import mmap
import os
import random
import stat
import struct
import subprocess
import threading

import pytest

from harness import run
from pools import KIB, MIB, NOBODY, need_root, noise

pytestmark = [pytest.mark.sanitize, pytest.mark.threads]

PAGE = mmap.PAGESIZE
CAPABILITY = struct.pack('<5I', 0x02000001, 1 << 13, 0, 0, 0)  # cap_net_raw=ep


@pytest.fixture
def path(pool):
    return pool.create(3, 2, 1).mount().mnt / 'file'


def create(path, flags=0):
    return open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | flags), 'wb', buffering=0)


def cached_pages(path):
    with open(path, 'rb') as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as mapping:
        pages = ctypes.create_string_buffer(len(mapping) // PAGE)
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(mapping)))
        assert ctypes.CDLL(None).mincore(address, ctypes.c_size_t(len(mapping)), pages) == 0
    return sum(page & 1 for page in pages.raw)


def test_only_a_new_file_that_cannot_be_read_bypasses_the_cache(path):
    with create(path) as file:
        file.write(noise(MIB))
    assert cached_pages(path) == 0
    with open(path.with_name('other'), 'x+b') as file:
        file.write(noise(MIB))
    assert cached_pages(path.with_name('other')) > 0


def test_readers_mappings_and_other_writers_agree_with_it(pool, path):
    rng, size = random.Random(1), 8 * PAGE
    model = bytearray(noise(size))
    with create(path) as writer:
        writer.write(model)
        with open(path, 'r+b', buffering=0) as other, mmap.mmap(other.fileno(), 0) as mapping:
            for step in range(300):
                offset = rng.randrange(size)
                data = rng.randbytes(min(rng.choice([1, 100, PAGE, 3 * PAGE]), size - offset))
                model[offset:offset + len(data)] = data
                if (way := rng.choice([writer, writer, other, mapping])) is mapping:
                    mapping[offset:offset + len(data)] = data
                else:
                    os.pwrite(way.fileno(), data, offset)
                if rng.randrange(2):
                    assert mapping[:] == model == os.pread(other.fileno(), size, 0), step
    assert (pool.remount().mnt / 'file').read_bytes() == model


def test_a_reader_follows_its_appends(path):
    with create(path, os.O_APPEND) as writer, open(path, 'rb', buffering=0) as reader:
        for line in range(100):
            data = noise(1 + 37 * line, line)
            writer.write(data)
            assert reader.read() == data


def test_a_mapping_that_changes_the_same_page_meanwhile_undoes_no_write(pool, path):
    """A long write is several requests, which gives the mapping time to take its last page."""
    def scribble():
        while not ended.wait(0.0001):
            mapping[size] = 1

    ended, size = threading.Event(), 3 * MIB + 100
    with create(path) as writer:
        writer.write(bytes(size) + b'\1')
        with open(path, 'r+b', buffering=0) as other, mmap.mmap(other.fileno(), 0) as mapping:
            scribbler = threading.Thread(target=scribble)
            scribbler.start()
            try:
                for value in range(1, 16):
                    os.pwrite(writer.fileno(), bytes([value]) * size, 0)
                    assert os.pread(other.fileno(), 2, size - 1) == bytes([value, 1])
            finally:
                ended.set()
                scribbler.join()
    assert (pool.remount().mnt / 'file').read_bytes() == bytes([value]) * size + b'\1'


@pytest.mark.parametrize('user, mode, left', [
    (NOBODY, 0o6777, 0o777), (NOBODY, 0o2767, 0o767), (0, 0o6777, 0o6777)])
def test_it_takes_away_privileges_as_any_write_does(path, user, mode, left):
    need_root()
    with create(path) as file:
        file.write(b'first')
        path.chmod(mode)
        os.setxattr(path, 'security.capability', CAPABILITY)
        subprocess.run(['echo'], stdout=file, user=user, group=user, extra_groups=[], check=True)
        assert run('stat', '--format=%a', path).stdout == f'{left:o}\n'
    assert stat.S_IMODE(path.stat().st_mode) == left and os.listxattr(path) == []


@pytest.mark.parametrize('options, flags', [('rw', os.O_SYNC), ('rw', os.O_DSYNC), ('sync', 0)])
def test_a_synchronous_one_outlasts_a_kill(pool, options, flags):
    path = pool.create(3, 2, 1).mount(options).mnt / 'file'
    file = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    os.write(file, noise(4 * KIB))
    pool.kill(file)
    assert (pool.mount().mnt / 'file').read_bytes() == noise(4 * KIB)


def test_a_refused_one_is_not_read_back(path):
    need_root()
    with create(path) as writer, open(path, 'rb', buffering=0) as reader:
        writer.write(noise(2 * PAGE))
        assert reader.read() == noise(2 * PAGE)
        run('chattr', '+i', path)
        with pytest.raises(PermissionError):
            os.pwrite(writer.fileno(), bytes(2 * PAGE), 5)
        assert os.pread(reader.fileno(), 3 * PAGE, 0) == noise(2 * PAGE)
