"""A real, throw-away Swift: the account, container, object and proxy servers, unpatched.

Each is a process of its own on a loopback port, and all state is in one temporary directory.
Fragment i of every object lives on device i. Run as a program, this file is one of those processes.

If Lacuna is to serve stock ec_types, the cluster is a mixed one. It has a second proxy and a second
object server, which serve nothing, and the latter holds the devices with odd numbers.
"""
import array
import ctypes
import getpass
import hashlib
import http.client
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, Callable, Iterable, NamedTuple, Optional, Sequence

HOST = '127.0.0.1'
SEGMENT = 1 << 20
STOCK = 'stock-'  # begins the name of a process for which Lacuna serves nothing
HASH_SUFFIX = 'lacuna'
PATIENCE = 120  # seconds
PR_SET_PDEATHSIG = 1


class ClusterError(Exception):
    pass


class Response(NamedTuple):
    status: int
    headers: dict[str, str]  # by names in lower case
    body: bytes


@dataclass(frozen=True)
class Policy:
    """A storage policy, and the container of the same name that uses it."""
    ec_type: str
    k: int
    m: int

    @property
    def name(self) -> str:
        return f'{self.ec_type}-{self.k}-{self.m}'.replace('_', '-')

    @property
    def path(self) -> str:
        return f'/v1/AUTH_test/{self.name}'

    def stanza(self) -> dict[str, object]:
        return dict(name=self.name, policy_type='erasure_coding', ec_type=self.ec_type,
                    ec_num_data_fragments=self.k, ec_num_parity_fragments=self.m,
                    ec_object_segment_size=SEGMENT)


def python_for(build: Optional[Path]) -> tuple[str, dict[str, str]]:
    """The Python that runs Swift and its environment, for a build or for what is installed."""
    environment = {name: value for name, value in os.environ.items()
                   if name not in ('NOTIFY_SOCKET', 'PYTHONNOUSERSITE', 'LACUNA_SERVE')}
    if build is None:
        return sys.executable, environment
    stamp = build.resolve() / 'python/stamp'
    if not stamp.exists():
        raise ClusterError(f'{build} has no Python hook; build it, without --disable-python')
    return stamp.read_text().strip(), {**environment, 'PYTHONUSERBASE': str(stamp.parent)}


def make_root() -> Path:
    """A temporary directory on a filesystem with extended attributes, which Swift needs."""
    for parent in (tempfile.gettempdir(), '/var/tmp'):
        root = Path(tempfile.mkdtemp(prefix='lacuna-swift-', dir=parent))
        try:
            os.setxattr(root, 'user.probe', b'1')
            return root
        except OSError:
            root.rmdir()
    raise ClusterError('Swift needs extended attributes; set TMPDIR to a directory that has them')


class Cluster:
    """Use it in a with statement, which starts it, and in the end stops and deletes it."""

    def __init__(self, policies: Sequence[Policy], build: Optional[Path]) -> None:
        self.policies = list(policies)
        self._python, self._environment = python_for(build)
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._ports: dict[str, int] = {}
        self.middleware: list[str] = []  # of the proxy; set it before the start
        self.served: Sequence[str] = ()  # stock ec_types; likewise
        self.proxy = 'proxy'  # the one that requests go to

    def _twins(self, role: str) -> list[str]:
        return [role, STOCK + role] if self.served else [role]

    @property
    def _servers(self) -> list[str]:
        return ['account', 'container', *self._twins('object'), *self._twins('proxy')]

    @property
    def url(self) -> str:
        return f'http://{HOST}:{self._ports[self.proxy]}/v1/AUTH_test'

    def __enter__(self) -> 'Cluster':
        self.root = make_root()
        # Swift always logs to syslog as well, so it gets a sink of our own.
        self._syslog = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._syslog.bind((HOST, 0))
            self._configure()
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_exception: object) -> None:
        self.stop()
        self._syslog.close()
        shutil.rmtree(self.root)

    def stop(self) -> None:
        """End every process, and leave the disks as they are."""
        for process in self._processes.values():
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def _write(self, name: str, sections: dict[str, dict[str, object]]) -> None:
        with open(self.root / f'{name}.conf', 'w') as file:
            for section, options in sections.items():
                file.write(f'[{section}]\n')
                file.writelines(f'{key} = {value}\n' for key, value in options.items())

    def _configure(self) -> None:
        stanzas = {f'storage-policy:{number}': policy.stanza()
                   for number, policy in enumerate(self.policies)}
        stanzas['storage-policy:0']['default'] = True
        self._write('swift', {'swift-hash': dict(swift_hash_path_suffix=HASH_SUFFIX),
                              'lacuna': dict(serve=', '.join(self.served)), **stanzas})
        for index in range(max(policy.k + policy.m for policy in self.policies)):
            self.device(index).mkdir(parents=True)

        held = {name: socket.create_server((HOST, 0)) for name in self._servers}
        try:
            self._ports = {name: each.getsockname()[1] for name, each in held.items()}
            self._run('rings', *(port for name, port in self._ports.items() if 'proxy' not in name))
        finally:
            for each in held.values():
                each.close()
        for server, port in self._ports.items():
            name = server.removeprefix(STOCK)
            filters = self.middleware if name == 'proxy' else []
            self._write(server, {
                'DEFAULT': dict(
                    bind_ip=HOST, bind_port=port, workers=0, user=getpass.getuser(),
                    swift_dir=self.root, devices=self.root / 'node', mount_check=False,
                    disable_fallocate=True, recon_cache_path=self.root, conn_timeout=PATIENCE,
                    node_timeout=PATIENCE, log_udp_host=HOST,
                    log_udp_port=self._syslog.getsockname()[1]),
                'pipeline:main': dict(pipeline=' '.join([*filters, f'{name}-server'])),
                **{f'filter:{each}': dict(use=f'egg:swift#{each}', allow_object_versioning=True,
                                          allow_versioned_writes=True)
                   for each in filters},
                f'app:{name}-server': dict(use=f'egg:swift#{name}', account_autocreate=True,
                                           error_suppression_interval=0),
                'object-reconstructor': {},
                'object-auditor': dict(files_per_second=10**6, bytes_per_second=10**12,
                                       zero_byte_files_per_second=0)})

    def _spawn(self, role: str, *arguments: object) -> 'subprocess.Popen[bytes]':
        stock = {'LACUNA_SERVE': ''} if role.startswith(STOCK) else {}
        with open(self.root / f'{role}.log', 'ab') as log:
            self._processes[role] = subprocess.Popen(
                [self._python, os.path.abspath(__file__), role, self.root, *map(str, arguments)],
                env={**self._environment, **stock}, start_new_session=True,
                stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        return self._processes[role]

    def _failure(self, role: str) -> ClusterError:
        lines = (self.root / f'{role}.log').read_text(errors='replace').splitlines()
        return ClusterError('\n'.join([f'Swift failed ({role}):', *lines[-5:]]))

    def _run(self, role: str, *arguments: object) -> None:
        if self._spawn(role, *arguments).wait(PATIENCE) != 0:
            raise self._failure(role)

    def _wait(self, what: str, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not done():
            for name in self._servers:
                if self._processes[name].poll() is not None:
                    raise self._failure(name)
            if time.monotonic() > deadline:
                raise ClusterError(f'gave up waiting for {what}')
            time.sleep(0.02)

    def _answers(self, server: str) -> bool:
        try:
            self.request('OPTIONS', '/', server=server)
        except ConnectionError:
            return False
        return True

    def _start(self) -> None:
        for name in self._servers:
            self._spawn(name)
        self._wait('the servers', lambda: all(map(self._answers, self._servers)))
        for policy in self.policies:
            self._create(policy.path, b'', {'X-Storage-Policy': policy.name})

    def respond(self, method: str, path: str, body: Optional[bytes] = None,
                headers: Optional[dict[str, str]] = None, server: str = '') -> Response:
        connection = http.client.HTTPConnection(HOST, self._ports[server or self.proxy],
                                                timeout=PATIENCE)
        try:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            received = {name.lower(): value for name, value in response.getheaders()}
            return Response(response.status, received, response.read())
        finally:
            connection.close()

    def request(self, method: str, path: str, body: Optional[bytes] = None,
                headers: Optional[dict[str, str]] = None, server: str = '') -> tuple[int, bytes]:
        response = self.respond(method, path, body, headers, server)
        return response.status, response.body

    def _create(self, path: str, body: bytes, headers: dict[str, str]) -> None:
        status, _ = self.request('PUT', path, body, headers)
        if status != 201:
            raise ClusterError(f'PUT {path} gave status {status}')

    def put(self, policy: Policy, name: str, data: bytes) -> None:
        """Store a new object, and wait for every archive: the proxy answers after a quorum."""
        self._create(f'{policy.path}/{name}', data, {})
        self._wait(f'the archives of {name}',
                   lambda: len(self.archives(policy, name)) == policy.k + policy.m)

    def get(self, policy: Policy, name: str,
            byte_range: Optional[tuple[int, int]] = None) -> Optional[bytes]:
        """The body, or None if the response is an error or is cut short."""
        headers = {'Range': 'bytes=%d-%d' % byte_range} if byte_range else {}
        try:
            status, body = self.request('GET', f'{policy.path}/{name}', None, headers)
        except http.client.IncompleteRead:
            return None
        return body if status == (206 if byte_range else 200) else None

    def pid(self, server: str) -> int:
        return self._processes[server].pid

    def device(self, index: int) -> Path:
        return self.root / 'node' / f'd{index}'

    def objects(self, policy: Policy, index: int) -> Path:
        """The directory in which one device keeps a policy's objects."""
        number = self.policies.index(policy)
        return self.device(index) / (f'objects-{number}' if number else 'objects')

    def archives(self, policy: Policy, name: str) -> dict[int, Path]:
        """An object's durable archives, by fragment index."""
        digest = hashlib.md5(f'/AUTH_test/{policy.name}/{name}{HASH_SUFFIX}'.encode()).hexdigest()
        return {index: path for index in range(policy.k + policy.m)
                for path in self.objects(policy, index).glob(f'*/*/{digest}/*#d.data')}

    def lose(self, policy: Policy, indexes: Iterable[int]) -> None:
        """Empty those devices of the policy's objects, as if the disks had been replaced."""
        for index in indexes:
            shutil.rmtree(self.objects(policy, index))

    def reconstruct(self) -> None:
        """Run Swift's reconstructor once for each object server."""
        for role in self._twins('reconstructor'):
            self._run(role)

    def audit(self) -> None:
        """Run Swift's auditor once for each. It quarantines what it finds damaged."""
        for role in self._twins('auditor'):
            self._run(role)


def write_rings(root: str, ports: Sequence[str]) -> None:
    """Two partitions a ring. Reading the policies here makes a bad one fail at once."""
    ring_data = import_module('swift.common.ring').RingData
    rings = [('account', ports[:1], 1), ('container', ports[1:2], 1)]
    rings += [(policy.ring_name, ports[2:], getattr(policy, 'ec_n_unique_fragments', 3))
              for policy in import_module('swift.common.storage_policy').POLICIES]
    for name, servers, count in rings:
        devices = [dict(id=i, region=1, zone=i, weight=1.0, device=f'd{i}', meta='', ip=HOST,
                        port=int(port), replication_ip=HOST, replication_port=int(port))
                   for i, port in zip(range(count), itertools.cycle(servers))]
        table = [array.array('H', [i, i]) for i in range(count)]
        ring_data(table, devices, 31).save(f'{root}/{name}.ring.gz')


def play(role: str, root: str, *arguments: str) -> Any:
    """Be one of Swift's programs. Only these processes import Swift, and with it Lacuna."""
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    # Swift reads /etc/swift/swift.conf as it imports its policies, unless told otherwise first.
    import_module('swift.common.utils').set_swift_dir(root)
    node = STOCK if role.startswith(STOCK) else ''
    role = role.removeprefix(STOCK)
    if role == 'rings':
        return write_rings(root, arguments)
    if role in ('reconstructor', 'auditor'):
        daemon = getattr(import_module(f'swift.obj.{role}'), f'Object{role.title()}')
        # A daemon fails by raising or exiting. What this returns is no status: in 2.35, the daemon.
        import_module('swift.common.daemon').run_daemon(
            daemon, f'{root}/{node}object.conf', once=True, verbose=True)
        return 0
    return import_module('swift.common.wsgi').run_wsgi(
        f'{root}/{node}{role}.conf', f'{role}-server', verbose=True)


if __name__ == '__main__':
    sys.exit(play(*sys.argv[1:]))
