"""Times ec_types through PyECLib, at 10+4, in GB/s of segment data.

The ec_types take turns within each round, every result is checked, and the figures are medians.
The clock is CPU time, the kernel's included, so other work on the machine counts for little.
"""
import argparse
import importlib
import os
import random
import statistics
import time
from typing import Any, Callable

K, M, SEGMENT, SMALL_SEGMENT = 10, 4, 1 << 20, 1 << 16
PEER = 'isa_l_rs_vand'
OURS = ('lacuna_rs', 'lacuna_rlnc', 'lacuna_ldpc_staircase', 'lacuna_ldpc_triangle')
STOCK = ('liberasurecode_rs_vand', 'jerasure_rs_vand', 'isa_l_rs_vand', 'isa_l_rs_cauchy')
ROUNDS, ROUND_TIME = 21, 0.002  # seconds

Job = tuple[Callable[[], Any], Any]  # a call, and what it must return


def make_driver(ec_type: str, served: bool = False) -> Any:
    os.environ['LACUNA_SERVE'] = ec_type if served else ''
    return importlib.import_module('pyeclib.ec_iface').ECDriver(ec_type=ec_type, k=K, m=M)


def make_jobs(driver: Any, size: int, writer: Any = None) -> dict[str, Job]:
    """The driver works on its own fragments, or else on the writer's."""
    segment = random.Random(1).randbytes(size)
    fragments = (writer or driver).encode(segment)
    return {
        'encode': (lambda: driver.encode(segment), driver.encode(segment)),
        f'decode, {M} lost': (lambda: driver.decode(fragments[M:]), segment),
        'decode, none lost': (lambda: driver.decode(fragments[:K]), segment),
        'reconstruct one': (lambda: driver.reconstruct(fragments[1:K + 1], [0]), fragments[:1]),
        f'reconstruct one of {M} lost': (lambda: driver.reconstruct(fragments[M:], [0]),
                                         fragments[:1]),
        'reconstruct parity': (lambda: driver.reconstruct(fragments[:K], [K]), [fragments[K]]),
        'reconstruct parity, mixed': (lambda: driver.reconstruct(fragments[M - 1:-1], [K + M - 1]),
                                      fragments[-1:]),
    }


def time_job(job: Job, size: int) -> float:
    call, expected = job
    if call() != expected:
        raise SystemExit('wrong result')
    began, calls = time.thread_time(), 0
    while (spent := time.thread_time() - began) < ROUND_TIME:
        for _ in range(SEGMENT // size):
            call()
            calls += 1
    return calls * size / spent / 1e9


def race(jobs: list[Job], size: int) -> list[float]:
    rounds = [[time_job(job, size) for job in jobs] for _ in range(ROUNDS)]
    return [statistics.median(speeds) for speeds in zip(*rounds)]


def beside_peers() -> None:
    """Each cell is Lacuna's speed over the stock backend's, and then that backend's GB/s."""
    pairs = {name: (make_driver(name, served=True), make_driver(name), None) for name in STOCK}
    pairs[OURS[0]] = (make_driver(OURS[0]), make_driver(PEER), None)
    pairs[f'{PEER}, no checksums'] = (*pairs[PEER][:2], pairs[PEER][1])
    malloc = 'raised' if 'MALLOC_TRIM_THRESHOLD_' in os.environ else 'default'
    for size in (SEGMENT, SMALL_SEGMENT):
        print(f'| {size >> 10} KiB, malloc thresholds {malloc} |', ' | '.join(pairs), '|')
        jobs = [(make_jobs(ours, size, writer), make_jobs(peer, size))
                for ours, peer, writer in pairs.values()]
        for work in jobs[0][0]:
            speeds = [race([ours[work], peer[work]], size) for ours, peer in jobs]
            print(f'| {work:26} |', *(f'{mine / theirs:6.2f} ({theirs:5.2f}) |'
                                      for mine, theirs in speeds))


def table_of_codes() -> None:
    jobs = {ec_type: make_jobs(make_driver(ec_type), SEGMENT) for ec_type in (*OURS, PEER)}
    speeds = {work: race([each[work] for each in jobs.values()], SEGMENT)
              for work in list(jobs[PEER])[:4]}
    print('| ec_type |', ' | '.join(speeds), '| size over ideal |')
    for row, ec_type in enumerate(jobs):
        excess = len(jobs[ec_type]['encode'][1][0]) * K / SEGMENT - 1
        print(f'| {ec_type} |', *(f'{column[row]:.1f} |' for column in speeds.values()),
              f'{excess:.2%} |')


if __name__ == '__main__':
    reports = {'peer': beside_peers, 'codes': table_of_codes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('report', choices=reports)
    reports[parser.parse_args().report]()
