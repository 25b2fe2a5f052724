"""Disks as Swift would leave them, made without Swift."""
import functools
import hashlib
import importlib
import json
import os
import pickle
from pathlib import Path

from backend_fixtures import load_pyeclib
from harness import BUILD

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
def driver(ec_type):
    """A build with sanitizers has no hook, and needs none for the stock backends."""
    hooked = ec_type != STOCK or (BUILD / 'python/stamp').exists()
    module = load_pyeclib() if hooked else importlib.import_module('pyeclib.ec_iface')
    return module.ECDriver(ec_type=ec_type, k=K, m=M)


def archives(ec_type, data):
    segments = [driver(ec_type).encode(data[at:at + SEGMENT])
                for at in range(0, len(data), SEGMENT)]
    return [b''.join(segment[index] for segment in segments) for index in range(K + M)]


class Disks:
    """Names without a leading slash are in the container /a/c. Times are seconds after some day."""

    def __init__(self, root, policy=STOCK):
        self.root, self.policy = Path(root), policy

    def write(self, name, disk, filename, data, fields, policy=None):
        name = name if name.startswith('/') else f'/a/c/{name}'
        digest = md5(raw(name))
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
