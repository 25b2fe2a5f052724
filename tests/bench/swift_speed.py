"""Measures the CPU time that a real Swift's servers spend on a request, at 10+4.

Policies and proxies take turns within each round: stock ec_types with and without Lacuna serving
them, lacuna_rs, and lacuna_rs with our diskfile_module. Every body is checked, and the figures are
medians. The clocks are those of the servers' processes, the kernel's share included, so other work
on the machine counts for little.
"""
import ctypes
import os
import random
import statistics
import sys
import time
from collections import defaultdict
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / 'system'))
from backend_fixtures import CheckedPolicy, make_cluster, swift_cluster  # noqa: E402

K, M, ROUNDS = 10, 4, int(os.environ.get('ROUNDS', 15))
DEFAULT, PEER, OURS = (swift_cluster.Policy(ec_type, K, M)
                       for ec_type in ('liberasurecode_rs_vand', 'isa_l_rs_vand', 'lacuna_rs'))
CHECKED = CheckedPolicy('lacuna_rs', K, M)
TURNS = [(DEFAULT, 'stock-proxy'), (DEFAULT, 'proxy'), (PEER, 'stock-proxy'), (PEER, 'proxy'),
         (OURS, 'proxy'), (CHECKED, 'proxy')]
LARGE, SMALL = random.Random(1).randbytes(16 << 20), random.Random(2).randbytes(1 << 16)
RANGE = (5 << 20, (6 << 20) - 1)


def cpu_clock(pid):
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) != 0:
        raise SystemExit(f'process {pid} has no clock')
    return clock.value


def requests(cluster, policy):
    """Makes each request in turn, and then yields its name, or None if it is not to be measured."""
    def get(name, expected, byte_range=None):
        if cluster.get(policy, name, byte_range) != expected:
            raise SystemExit('wrong result')

    cluster.put(policy, 'small', SMALL)
    yield None
    cluster.put(policy, 'large', LARGE)
    yield 'PUT 16 MiB'
    get('large', LARGE)
    yield 'GET 16 MiB'
    get('large', LARGE[RANGE[0]:RANGE[1] + 1], RANGE)
    yield 'GET 1 MiB of it'
    get('small', SMALL)
    yield 'GET 64 KiB'
    cluster.lose(policy, range(M))
    get('large', LARGE)
    yield f'GET 16 MiB, {M} lost'
    cluster.lose(policy, range(M, K + M))


def measure(cluster):
    """Milliseconds, by request and then by kind of server and turn."""
    clocks = {server: [cpu_clock(cluster.pid(name)) for name in (server, f'stock-{server}')]
              for server in ('proxy', 'object')}
    before, times = dict.fromkeys(clocks, 0.0), defaultdict(lambda: defaultdict(list))
    for turn in TURNS * ROUNDS:
        policy, cluster.proxy = turn
        for request in requests(cluster, policy):
            time.sleep(0.01)  # A server still has its log to write after it has answered.
            for server, twins in clocks.items():
                now = 1000 * sum(map(time.clock_gettime, twins))
                if request:
                    times[request][server, turn].append(now - before[server])
                before[server] = now
    return {request: {key: statistics.median(values) for key, values in each.items()}
            for request, each in times.items()}


def report(times, server, first, second, titles):
    print(f'{f"{server} server, ms":22}{titles[0]:>24}{titles[1]:>15}{"ratio":>7}')
    for request, each in times.items():
        one, other = each[server, first], each[server, second]
        print(f'{request:22}{one:24.1f}{other:15.1f}{one / other:7.2f}')


if __name__ == '__main__':
    mixed = make_cluster([DEFAULT, PEER, OURS, CHECKED])
    mixed.served = [DEFAULT.ec_type, PEER.ec_type]
    with mixed as running:
        medians = measure(running)
    print('malloc thresholds', 'raised' if 'MALLOC_TRIM_THRESHOLD_' in os.environ else 'default')
    for stock in (DEFAULT, PEER):
        report(medians, 'proxy', (stock, 'stock-proxy'), (stock, 'proxy'),
               (stock.ec_type, 'served'))
    report(medians, 'proxy', (PEER, 'stock-proxy'), (OURS, 'proxy'), (PEER.ec_type, OURS.ec_type))
    report(medians, 'object', (CHECKED, 'proxy'), (OURS, 'proxy'), ('checked.fs', "Swift's own"))
