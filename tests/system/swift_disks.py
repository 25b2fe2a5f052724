"""Disks as Swift would leave them, made without Swift, and what the tests of rescue share."""
import base64
import contextlib
import functools
import hashlib
import importlib
import json
import os
import pickle
import shutil
import sqlite3
from pathlib import Path

import pytest

from backend_fixtures import flipped, load_pyeclib
from harness import BUILD, lacuna

K, M, SEGMENT = 2, 1, 4096
STOCK, REPLICATED = 'liberasurecode_rs_vand', 'replicated'
POLICY_DIRECTORIES = {REPLICATED: 'objects', STOCK: 'objects-1', 'lacuna_rs': 'objects-2'}


def md5(data):
    return hashlib.md5(data).hexdigest()


def stamp(time):
    return time if isinstance(time, str) else f'{1_700_000_000 + time:016.5f}'


def raw(text):
    return str(text).encode(errors='surrogateescape')


def header(text):
    """As Swift stores it on Python 3."""
    return raw(text).decode('latin-1').encode()


def set_pickle(path, pickled, piece=65536):
    for number, at in enumerate(range(0, len(pickled), piece)):
        os.setxattr(path, f'user.swift.metadata{number or ""}', pickled[at:at + piece])
    os.setxattr(path, 'user.swift.metadata_checksum', md5(pickled).encode())


def strip(paths):
    """As a copy without extended attributes would be."""
    for path in paths:
        for attribute in os.listxattr(path):
            os.removexattr(path, attribute)


@functools.lru_cache
def driver(ec_type, k=K, m=M):
    """A build with sanitizers has no hook, and needs none for the stock backends."""
    hooked = ec_type.startswith('lacuna') or (BUILD / 'python/stamp').exists()
    module = load_pyeclib() if hooked else importlib.import_module('pyeclib.ec_iface')
    return module.ECDriver(ec_type=ec_type, k=k, m=m)


def archives(ec_type, data):
    segments = [driver(ec_type).encode(data[at:at + SEGMENT])
                for at in range(0, len(data), SEGMENT)]
    return [b''.join(segment[index] for segment in segments) for index in range(K + M)]


class Disks:
    """Names without a leading slash are in the container /a/c. Times are seconds after some day."""

    def __init__(self, root, policy=STOCK):
        self.root, self.policy, self.salt = Path(root), policy, ''

    def write(self, name, disk, filename, data, fields, policy=None):
        name = name if name.startswith('/') else f'/a/c/{name}'
        digest = md5(raw(name + self.salt))
        path = self.root.joinpath(f'd{disk}', POLICY_DIRECTORIES[policy or self.policy],
                                  str(int(digest[:2], 16)), digest[-3:], digest, filename)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        if fields:
            headers = {header(key): header(value) for key, value in fields.items()}
            set_pickle(path, pickle.dumps({b'name': raw(name), **headers}, 2))
        return path

    def put(self, name, data, time=1, headers=None, policy=None, durable=range(K + M), disk=0):
        """Returns the files. Fragment i goes to `disk` + i, and is marked if it is in `durable`."""
        policy = policy or self.policy
        pieces = [data] * (K + M) if policy == REPLICATED else archives(policy, data)
        paths = []
        for index, piece in enumerate(pieces):
            fields = {'X-Timestamp': stamp(time), 'Content-Type': 'text/plain', 'ETag': md5(piece),
                      'Content-Length': len(piece), **(headers or {})}
            suffix = ''
            if policy != REPLICATED:
                suffix = f'#{index}' + '#d' * (index in durable)
                fields.update({'X-Object-Sysmeta-Ec-Etag': md5(data),
                               'X-Object-Sysmeta-Ec-Content-Length': len(data),
                               'X-Object-Sysmeta-Ec-Frag-Index': index,
                               'X-Object-Sysmeta-Ec-Scheme': f'{policy} {K}+{M}'})
            paths.append(self.write(name, disk + index, f'{stamp(time)}{suffix}.data', piece,
                                    fields, policy))
        return paths

    def delete(self, name, time, disk=0):
        return self.write(name, disk, f'{stamp(time)}.ts', b'', {'X-Timestamp': stamp(time)})

    def post(self, name, time, headers, disk=0, type_time=None):
        delta = '' if type_time is None else f'{(type_time - time) * 100_000:+x}'
        typed = {} if type_time is None else {'Content-Type-Timestamp': stamp(type_time)}
        return self.write(name, disk, f'{stamp(time)}{delta}.meta', b'',
                          {'X-Timestamp': stamp(time), **typed, **headers})

    def put_static(self, name, parts, size, time=1):
        headers = {'X-Static-Large-Object': 'True', 'X-Object-Sysmeta-Slo-Size': size,
                   'X-Object-Sysmeta-Slo-Etag': md5(raw(name))}
        return self.put(name, json.dumps(parts).encode(), time, headers)


def part(name, data, **more):
    return {'name': f'/c/{name}', 'hash': md5(data), 'bytes': len(data), **more}


class Database:
    """One copy of a container's database, with the tables and the checksum that Swift gives it."""

    def __init__(self, disks, container='/a/c', disk=0, **sysmeta):
        digest = md5(raw(container))
        self.path = disks.root.joinpath(f'd{disk}', 'containers', str(int(digest[:2], 16)),
                                        digest[-3:], digest, f'{digest}.db')
        self.path.parent.mkdir(parents=True)
        self.checksum = 0
        metadata = {f'X-Container-Sysmeta-{key.replace("_", "-")}': [value, stamp(0)]
                    for key, value in sysmeta.items()}
        self.run('CREATE TABLE object (name, created_at, size, content_type, etag, deleted)')
        self.run('CREATE TABLE container_info (account, container, metadata, hash)')
        self.run('INSERT INTO container_info VALUES (?, ?, ?, ?)', *container.split('/')[1:],
                 json.dumps(metadata), '0' * 32)

    def run(self, statement, *values):
        with contextlib.closing(sqlite3.connect(self.path, isolation_level=None)) as connection:
            connection.execute('PRAGMA synchronous = OFF')
            connection.execute(statement, values)

    def add(self, *names, time=1, size=0, deleted=False, posted=None):
        times = stamp(time) + ('' if posted is None else f'+0{(posted - time) * 100_000:+x}')
        for name in names:
            self.checksum ^= int(md5(f'{name}-{times}'.encode()), 16)
            self.run("INSERT INTO object VALUES (?, ?, ?, '', '', ?)", name, times, size, deleted)
        self.run('UPDATE container_info SET hash = ?', f'{self.checksum:032x}')
        return self

    def add_pending(self, name, time=1, size=0, deleted=0):
        update = (name, stamp(time), size, 'text/plain', 'etag', deleted, 0, None, None)
        with open(f'{self.path}.pending', 'ab') as file:
            file.write(b':' + base64.b64encode(pickle.dumps(update, 2)))
        return self


def tree(directory):
    return {str(path.relative_to(directory)): path.read_bytes()
            for path in Path(directory).rglob('*') if path.is_file()}


def rescue(*options, status=0, source='node', **how):
    """The report's elements by name, and the messages."""
    result = lacuna('rescue', source, '--json', *options, status=status, errors='replace', **how)
    return {entry['name']: entry for entry in json.loads(result.stdout)}, result.stderr


def restored(*options, status=0):
    """What lies in /a/c afterwards."""
    shutil.rmtree('out', ignore_errors=True)
    rescue('-o', 'out', *options, status=status)
    return tree('out/a/c')


def states(*options, status=0):
    """Those of the objects in /a/c, after a restore."""
    report = rescue('-o', 'out', *options, status=status)[0]
    return {name[5:]: report[name]['state'] for name in report if name.startswith('/a/c/')}


def flip(path, at):
    path.write_bytes(flipped(path.read_bytes(), at))


def remove(paths):
    for path in paths:
        path.unlink()


@pytest.fixture(name='disks')
def disks_fixture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        os.setxattr(tmp_path, 'user.probe', b'1')
    except OSError:
        pytest.skip(f'{tmp_path} has no extended attributes; set TMPDIR')
    return Disks('node')
