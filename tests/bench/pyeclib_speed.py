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
ROUNDS, ROUND_SIZE = 41, 20 << 20

Job = tuple[Callable[[], Any], Any]  # a call, and what it must return


def make_jobs(ec_type: str, size: int) -> dict[str, Job]:
    driver = importlib.import_module('pyeclib.ec_iface').ECDriver(ec_type=ec_type, k=K, m=M)
    segment = random.Random(1).randbytes(size)
    fragments = driver.encode(segment)
    return {
        'encode': (lambda: driver.encode(segment), fragments),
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
    began = time.thread_time()
    for _ in range(ROUND_SIZE // size):
        call()
    return ROUND_SIZE / (time.thread_time() - began) / 1e9


def race(jobs: list[Job], size: int) -> list[float]:
    rounds = [[time_job(job, size) for job in jobs] for _ in range(ROUNDS)]
    return [statistics.median(speeds) for speeds in zip(*rounds)]


def beside_peer() -> None:
    malloc = 'raised' if 'MALLOC_TRIM_THRESHOLD_' in os.environ else 'default'
    for size in (SEGMENT, SMALL_SEGMENT):
        ours, peer = make_jobs(OURS[0], size), make_jobs(PEER, size)
        title = f'{size >> 10} KiB, malloc thresholds {malloc}'
        print(f'{title:36}{OURS[0]:>10}{PEER:>15}{"ratio":>7}')
        for work in ours:
            mine, theirs = race([ours[work], peer[work]], size)
            print(f'{work:36}{mine:10.1f}{theirs:15.1f}{mine / theirs:7.2f}')


def table_of_codes() -> None:
    jobs = {ec_type: make_jobs(ec_type, SEGMENT) for ec_type in (*OURS, PEER)}
    speeds = {work: race([each[work] for each in jobs.values()], SEGMENT)
              for work in list(jobs[PEER])[:4]}
    print('| ec_type |', ' | '.join(speeds), '| size over ideal |')
    for row, ec_type in enumerate(jobs):
        excess = len(jobs[ec_type]['encode'][1][0]) * K / SEGMENT - 1
        print(f'| {ec_type} |', *(f'{column[row]:.1f} |' for column in speeds.values()),
              f'{excess:.2%} |')


if __name__ == '__main__':
    reports = {'peer': beside_peer, 'codes': table_of_codes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('report', choices=reports)
    reports[parser.parse_args().report]()
