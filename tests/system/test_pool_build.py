"""This project, built on a mount."""
import os
import shutil

from harness import SOURCE, run


def test_lacuna_builds_on_a_mount_and_the_result_reads_the_pool(pool):
    # Autotools cannot build under a path with spaces.
    pool.mnt = pool.directory('mnt')
    tree = pool.create().mount().mnt / 'lacuna'
    shutil.copytree(SOURCE, tree, ignore=lambda parent, names: [
        name for name in names if parent == str(SOURCE) and name != 'build-aux'
        and name.startswith(('.git', 'build', 'autom4te'))])
    run('./configure', 'CFLAGS=-O0', '--disable-dependency-tracking', cwd=tree)
    run('make', f'-j{os.cpu_count()}', 'lacuna', cwd=tree, timeout=900)
    pool.lose(2, 3)
    pool.remount()
    assert 'DEGRADED' in run(tree / 'lacuna', 'status', pool.path, status=1).stdout
