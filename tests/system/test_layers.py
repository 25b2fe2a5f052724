""".ci/layers finds each kind of violation."""
import pytest

from harness import SOURCE, run


@pytest.mark.parametrize('path, line, complaint', [
    ('fusefs/fs/a.c', '#include "meta/meta.h"', None),
    ('meta/a.c', 'sqlite3_exec(db, "SELECT 1");', None),
    ('tools/container/a.c', 'sqlite3_exec(db, "SELECT 1");', None),
    ('tools/container/a.c', '#include "meta/meta.h"', 'container may not include meta'),
    ('fusefs/mount/a.c', '#include <fuse_lowlevel.h>', None),
    ('fusefs/space/a.c', '#include "fusefs/txn/txn.h"', 'space may not include txn'),
    ('fusefs/txn/a.c', '#include "fusefs/extent/extent.h"', 'txn may not include extent'),
    ('fusefs/extent/a.c', '#include "fusefs/io/io.h"', 'extent may not include io'),
    ('fusefs/fs/a.c', '#include "fusefs/mover/mover.h"', 'fs may not include mover'),
    ('fusefs/io/a.c', '#include "fusefs/fs/fs.h"', 'io may not include fs'),
    ('fusefs/journal/a.c', '#include "fusefs/io/io.h"', 'journal may not include io'),
    ('fusefs/member/a.c', '#include "fusefs/fragment/layout.h"', 'member may not include fragment'),
    ('fusefs/jobs/a.c', '#include "fusefs/io/internal.h"', 'is private to io'),
    ('meta/a.h', '# include <fusefs/io/io.h>', 'meta may not include io'),
    ('plugin/backend/a.c', '#include "meta/meta.h"', 'backend may not include meta'),
    ('plugin/rs/a.c', '#include <lacuna/stripe.h>', 'codes may not include stripe'),
    ('plugin/gf/a.c', '#include "plugin/gf/../rs/rs.h"', 'is in no layer'),
    ('plugin/new/a.c', '', 'is in no layer'),
    ('tools/a.c', '#include <sqlite3.h>', 'SQLite belongs in meta/'),
    ('fusefs/fs/a.c', 'ask("SELECT size FROM inode");', 'SQL belongs in meta/'),
    ('fusefs/fs/a.c', '#include <fuse3/fuse.h>', 'FUSE belongs in fusefs/mount/'),
    ('tools/a.c', 'fuse_reply_err(request, 0);', 'FUSE belongs in fusefs/mount/'),
])
def test_a_line_is_judged_by_its_layer(tmp_path, path, line, complaint):
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).write_text(line + '\n')
    report = run(SOURCE / '.ci/layers', tmp_path, status=1 if complaint else 0).stdout
    assert report.startswith(path) and complaint in report if complaint else not report
