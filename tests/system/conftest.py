"""Rules for the whole run: scratch space has a limit, and a test that cannot run fails in CI."""
import contextlib
import os
import tempfile
from pathlib import Path

import pytest

from harness import SEED, run
from pools import GIB, Pool
from rig.scratch import limited_environment
from rig.shelf import Rig

# For each process that runs tests.
DISK_LIMIT, MEMORY_LIMIT = 4 * GIB, GIB


def remove(directory):
    run('rm', '-rf', '--one-file-system', directory, status=None)


@pytest.fixture
def tmp_path(tmp_path):
    """Emptied at once, so that each test has the whole limit to itself."""
    yield tmp_path
    remove(tmp_path)


@pytest.fixture
def pool():
    """A place for a pool, which other users can reach. The test creates it."""
    root = Path(tempfile.mkdtemp(prefix='lacuna-test-')).resolve()
    root.chmod(0o755)
    made = Pool(root)
    yield made
    try:
        made.clean_up()
    finally:
        remove(root)


@pytest.fixture
def rig(request):
    """Modelled disks. The mark `rig` gives the arguments of Rig."""
    mark = request.node.get_closest_marker('rig')
    with Rig(**mark.kwargs if mark else {}) as made:
        yield made


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    cleanup = contextlib.ExitStack()
    config.add_cleanup(cleanup.close)
    if not getattr(config.option, 'numprocesses', None):
        tmpdir = cleanup.enter_context(limited_environment(DISK_LIMIT, MEMORY_LIMIT))
        config.option.basetemp = tmpdir / 'pytest'
    config.addinivalue_line('markers', 'rig(space, timed): how the rig fixture is made')
    config.addinivalue_line('markers', 'sanitize: also run under ASan and UBSan')
    config.addinivalue_line('markers', 'threads: also run under TSan')


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.skipped and os.environ.get('CI'):
        report.outcome = 'failed'
        report.longrepr = f'CI must run every test: {report.longrepr[-1]}'
    if report.failed:
        report.sections.append(('seed', f'LACUNA_SEED={SEED}'))


def pytest_unconfigure(config):
    reporter = config.pluginmanager.get_plugin('terminalreporter')
    if reporter and not hasattr(config, 'workerinput'):
        count = {name: len(reports) for name, reports in reporter.stats.items()}
        skipped = f', {count["skipped"]} skipped' if 'skipped' in count else ''
        failed = count.get('failed', 0) + count.get('error', 0)
        print(f'{count.get("passed", 0)} passed, {failed} failed{skipped}')
