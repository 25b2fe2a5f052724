"""lacuna rescue, and the choice among versions in decode, on made disks."""
import base64
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from harness import LACUNA, SEED, lacuna, run
from swift_disks import disks_fixture  # noqa: F401
from swift_disks import (REPLICATED, STOCK, Database, Disks, flip, md5, part, remove, rescue,
                         restored, stamp, states, strip, tree)
from test_manual import follow

sanitize = pytest.mark.sanitize
each_policy = pytest.mark.parametrize('policy', [
    'lacuna_rs', pytest.param(STOCK, marks=sanitize), pytest.param(REPLICATED, marks=sanitize)])
OLD, NEW = random.Random(SEED).randbytes(9000), random.Random(SEED + 1).randbytes(9000)


def decode(*arguments, status=0):
    result = lacuna('decode', *arguments, '-o', '-', status=status, text=False)
    return result.stdout, result.stderr.decode()


@each_policy
def test_objects_come_back_with_their_metadata_despite_damage(disks, policy):
    disks.policy = policy
    flip(disks.put('photos/é 1%.jpg', OLD, 1.25, {'X-Object-Meta-Colour': 'bleu é'})[0], 200)
    os.truncate(disks.put('short', NEW)[0], 10)
    disks.put('empty', b'')[1].unlink()
    assert restored() == {'photos/é 1%.jpg': OLD, 'short': NEW, 'empty': b''}
    photo = Path('out/a/c/photos/é 1%.jpg')
    assert photo.stat().st_mtime == 1_700_000_001.25
    assert json.loads(os.getxattr(photo, 'user.lacuna.swift')) == {
        'name': '/a/c/photos/é 1%.jpg', 'timestamp': stamp(1.25), 'size': 9000, 'etag': md5(OLD),
        'kind': 'plain', 'encrypted': False,
        'metadata': {'Content-Type': 'text/plain', 'X-Timestamp': stamp(1.25),
                     'X-Object-Meta-Colour': 'bleu é'}}
    assert os.listdir('out') == ['a']


@each_policy
def test_a_newer_version_that_is_lost_is_not_replaced_by_an_older(disks, policy):
    disks.policy = policy
    disks.put('o', OLD, 1)
    disks.put('other', OLD)
    newer = disks.put('o', NEW, 2, disk=3)
    assert restored() == {'o': NEW, 'other': OLD}
    remove(newer[1:])
    flip(newer[0], 100)
    assert restored(status=3) == {'other': OLD}
    assert '/a/c/o\n' in lacuna('rescue', 'node', '-o', 'out', status=3).stdout


@sanitize
def test_timestamps_durability_and_tombstones_decide_as_in_swift(disks):
    for name in ('unmarked', 'one mark', 'legacy', 'offset', 'moved'):
        disks.put(name, OLD, 1)
    disks.put('unmarked', NEW, 2, durable=())
    disks.put('one mark', NEW, 2, durable=[2])
    disks.put('legacy', NEW, 2, durable=())
    disks.write('legacy', 5, f'{stamp(2)}.durable', b'', None)
    disks.put('offset', NEW, f'{stamp(1)}_0000000000000002', disk=3)
    disks.put('moved', NEW, 2, policy=REPLICATED)
    for name, deleted in (('deleted', 3), ('tied', 2), ('made again', 1)):
        disks.put(name, NEW, 2)
        disks.delete(name, deleted, disk=7)
    disks.put('never finished', NEW, durable=())
    disks.put('expired', NEW, 1, {'X-Delete-At': 1_700_000_100})
    disks.put('reprieved', NEW, 1, {'X-Delete-At': 1_700_000_100})
    disks.post('reprieved', 2, {})
    disks.write('offset', 0, f'.{stamp(9)}#0#d.data.rsync1', b'half', None)
    expected = {'unmarked': OLD, **dict.fromkeys(
        ('one mark', 'legacy', 'offset', 'moved', 'made again', 'reprieved'), NEW)}
    assert restored() == expected
    report, messages = rescue('--list')
    assert list(report) == sorted(f'/a/c/{name}' for name in expected)
    assert all(f'/a/c/{name}: ' in messages for name in ('unmarked', 'never finished', 'expired'))


ORACLE = '''if True:
    import json, logging, os, sys
    from swift.common import utils
    utils.HASH_PATH_SUFFIX = b'x'
    from swift.common.storage_policy import ECStoragePolicy
    from swift.obj.diskfile import DiskFileNotExist, ECDiskFileManager
    policy = ECStoragePolicy(1, 'p', ec_type='liberasurecode_rs_vand', ec_ndata=2, ec_nparity=1)
    manager, served = ECDiskFileManager({}, logging.getLogger()), {}
    for name, directory in json.load(sys.stdin).items():
        file = manager.diskfile_cls(manager, 'node/d0', '0', 'a', 'c', name, policy=policy)
        file._datadir = directory
        try:
            with file.open():
                served[name] = [file.data_timestamp.internal, file.get_metadata()]
        except DiskFileNotExist:
            pass
    json.dump(served, sys.stdout)'''


def test_random_histories_are_read_as_swifts_own_code_reads_them(disks):
    pytest.importorskip('swift')
    rng, directories = random.Random(SEED), {}
    for name in map(str, range(150)):
        paths = disks.put(name, b'first', 0, {'X-Object-Meta-At': 0, 'X-Object-Sysmeta-At': 0})
        for time in rng.sample(range(2, 20, 2), rng.randrange(6)):
            headers, event = {'X-Object-Meta-At': time}, rng.randrange(6)
            if event < 2:
                paths += disks.put(name, b'%d' % time, time, headers, durable=range(3 * event))
            elif event == 2:
                paths.append(disks.delete(name, time + rng.choice((0, 2))))
            elif event == 3:
                paths.append(disks.post(name, time, headers))
            else:
                paths.append(disks.post(name, time, {**headers, 'Content-Type': f'a/{time}'},
                                        type_time=time - rng.choice((0, 1))))
        directories[name] = str(paths[0].parent)
    served = json.loads(run(sys.executable, '-c', ORACLE, input=json.dumps(directories)).stdout)
    assert 50 < len(served) < 150

    keys = ('X-Object-Meta-At', 'X-Object-Sysmeta-At', 'Content-Type', 'X-Timestamp')
    assert {name[5:]: [entry['timestamp'], *map(entry['metadata'].get, keys)]
            for name, entry in rescue('--list')[0].items()} == {
        name: [time, *map(headers.get, keys)] for name, (time, headers) in served.items()}


@sanitize
def test_duplicates_count_once_and_quarantined_files_help(disks):
    remove(disks.put('twice', OLD)[1:] + disks.put('twice', OLD, disk=3)[1:])
    helped, gone = disks.put('helped', OLD), disks.put('gone', OLD)
    for directory in [helped[0].parent, helped[1].parent.parent] + [path.parent for path in gone]:
        os.renames(directory,
                   Path(*directory.parts[:2], 'quarantined/objects-1', f'{directory.name}-0a1b'))
    report = rescue('-o', 'out', status=3)[0]
    assert [(entry['state'], entry['fragments']) for entry in report.values()] == [
        ('quarantined', 3), ('restored', 3), ('lost', 1)]
    assert tree('out') == {'a/c/helped': OLD, report['/a/c/gone']['path']: OLD}
    assert not Path('out/a/c/gone').exists()


@sanitize
@pytest.mark.parametrize('disk', range(3))
def test_a_file_in_another_objects_directory_is_never_taken_for_it(disks, disk):
    disks.policy = REPLICATED
    home = disks.put('o', OLD, 1)[disk]
    strays = [disks.put('other', NEW, 2)[0], disks.post('other', 3, {}), disks.delete('gone', 4)]
    home.unlink()
    for path in strays:
        path.rename(home.with_name(path.name))
    assert 'left out of /a/c/o, because it is a file of /a/c/other' in rescue('-o', 'out')[1]
    assert tree('out') == {'a/c/o': OLD, 'a/c/other': NEW}


@sanitize
def test_an_object_whose_last_post_is_unreadable_is_written_and_not_vouched_for(disks):
    disks.put('o', OLD, 1, {'X-Delete-At': 1_700_000_100})
    strip([disks.post('o', 2, {})])
    assert rescue('-o', 'out', status=3)[0]['/a/c/o']['state'] == 'unchecked'
    assert tree('out') == {'a/c/o': OLD}
    disks.post('o', 2, {}, disk=1)
    assert restored() == {'o': OLD}


@sanitize
def test_large_objects_and_symlinks_are_assembled(disks):
    disks.put('s/1', OLD)
    disks.put('s/2 é', NEW, policy=REPLICATED)
    disks.put('s/3', b'deleted')
    disks.delete('s/3', 2)
    inner = OLD[10:5000] + b'inline' + NEW
    disks.put_static('inner', [part('s/1', OLD, range='10-4999'),
                               {'data': base64.b64encode(b'inline').decode()},
                               part('s/2 é', NEW)], len(inner))
    nested = part('inner', inner, sub_slo=True, hash=md5(b'inner'))
    disks.put_static('outer', [{**nested, 'range': '4000-6000'}, nested], 2001 + len(inner))
    disks.put('dynamic', b'', 1, {'X-Object-Manifest': 'c/s%2F'})
    disks.put('posted away', b'own', 1, {'X-Object-Manifest': 'c/s/'})
    disks.post('posted away', 2, {})
    disks.put('/a/\0versions\0c/\0o\0001', NEW)
    disks.put('link', b'', 1, {'X-Object-Sysmeta-Symlink-Target': '%00versions%00c/%00o%001',
                               'X-Object-Sysmeta-Symlink-Target-Etag': md5(NEW)})
    assert restored() == {'s/1': OLD, 's/2 é': NEW, 'inner': inner, 'link': NEW,
                          'outer': inner[4000:6001] + inner, 'dynamic': OLD + NEW,
                          'posted away': b'own'}
    assert restored('--prefix', '/a/c/dyn') == {'dynamic': OLD + NEW}
    dynamic = rescue('--list')[0]['/a/c/dynamic']
    assert (dynamic['kind'], dynamic['size'], dynamic['etag']) == (
        'dynamic', 18000, md5((md5(OLD) + md5(NEW)).encode()))


@sanitize
def test_a_large_object_with_anything_amiss_is_lost_and_the_rest_goes_on(disks):
    disks.put('s', NEW)
    disks.put('d/1', NEW)
    remove(disks.put('d/2', NEW)[1:])
    link = 'X-Object-Sysmeta-Symlink-Target'
    manifests = {
        'changed': [part('s', OLD)], 'missing': [part('nowhere', OLD)],
        'beyond': [part('s', NEW, range='1-9000')], 'short': [part('s', NEW, range='1-8999')],
        'circle': [part('circle', NEW, sub_slo=True, hash=md5(b'circle'))],
        'garbled': [{'data': '?'}], 'no list': {}}
    for name, parts in manifests.items():
        disks.put_static(name, parts, 9000)
    others = {'gap': {'X-Object-Manifest': 'c/d/'}, 'void': {'X-Object-Manifest': 'c/none'},
              'stale': {link: 'c/s', f'{link}-Etag': md5(OLD)}}
    for name, headers in others.items():
        disks.put(name, b'', 1, headers)
    report = rescue('-o', 'out', status=3)[0]
    assert tree('out') == {'a/c/s': NEW, 'a/c/d/1': NEW}
    assert {name[5:] for name in report if report[name]['state'] == 'lost'} == {
        *manifests, *others, 'd/2'}


@sanitize
def test_what_leads_to_a_deliberate_change_is_dangling_and_not_lost(disks):
    link = 'X-Object-Sysmeta-Symlink-Target'
    disks.delete('deleted', 3)
    disks.put('expired', OLD, 1, {'X-Delete-At': 1_700_000_100})
    disks.put('replaced', NEW, 3)
    dangling = {'to deleted': {link: 'c/deleted'}, 'to expired': {link: 'c/expired'},
                'to replaced': {link: 'c/replaced', f'{link}-Etag': md5(OLD)},
                'to dangling': {link: 'c/to deleted'}, 'circle': {link: 'c/circle'}}
    for name, headers in dangling.items():
        disks.put(name, b'', 2, headers)
    for name in ('deleted', 'replaced'):
        disks.put_static(f'of {name}', [part(name, OLD)], 9000, time=2)
    assert states() == {'replaced': 'restored',
                        **dict.fromkeys([*dangling, 'of deleted', 'of replaced'], 'dangling')}

    # These saw their targets after the last change that the disks show, so something is missing.
    disks.put_static('later', [part('deleted', OLD)], 9000, time=4)
    disks.put('later link', b'', 4, dangling['to replaced'])
    assert states('--prefix', '/a/c/later', status=3) == {'later': 'lost', 'later link': 'lost'}


@sanitize
def test_a_dynamic_large_object_that_may_be_short_says_so(disks):
    disks.policy = REPLICATED
    client = '1700000000.5/3/1/'
    whole = {'from 0': '012', 'from 1': '123', 'offsets': ['0', '4096'], 'deleted': '02',
             f'client/{client}': '012'}
    short = {'middle': '013', 'start': '23', 'expired': '01', 'unfinished': '01',
             f'end/{client}': '01'}
    for prefix, numbers in {**whole, **short}.items():
        disks.put(prefix.split('/')[0], b'', 1, {'X-Object-Manifest': f's/{prefix}',
                                                 'X-Object-Meta-Mtime': '1700000000.5'})
        for number in numbers:
            disks.put(f'/a/s/{prefix}{number:0>8}', b'x')
    disks.delete('/a/s/deleted00000001', 2)
    disks.put('/a/s/expired00000002', b'x', 1, {'X-Delete-At': 1_700_000_100})
    disks.put('/a/s/unfinished00000002', b'x', policy=STOCK, durable=())
    for options, sound in ((['--list'], 'stored'), (['-o', 'out'], 'restored')):
        report, messages = rescue(*options, '--prefix', '/a/c', status=3)
        assert {name[5:]: entry['state'] for name, entry in report.items()} == {
            prefix.split('/')[0]: sound if prefix in whole else 'unchecked'
            for prefix in {**whole, **short}}
        assert 'may be short unnoticed: 5' in messages
    assert not Path('out/a/c/middle').exists()
    assert tree('out')[report['/a/c/middle']['path']] == b'xxx'
    assert 'are all cannot be checked' in rescue('-o', 'out', '--prefix', '/a/c/from')[1]


@sanitize
def test_what_cannot_be_vouched_for_is_kept_apart(disks):
    disks.put('secret', OLD, 1, {'X-Object-Sysmeta-Crypto-Body-Meta': 'iv'})
    disks.put('large', b'', 1, {'X-Object-Manifest': 'c/secret'})
    disks.put_static('larger', [part('secret', NEW)], 9000)
    disks.put('lost', b'', 1, {'X-Object-Manifest': 'c/nothing'})
    strip(disks.put('bare', NEW, policy=REPLICATED))
    strip(disks.put('half bare', NEW)[1:])
    report, messages = rescue('-o', 'out', status=3)
    secret, bare = report['/a/c/secret'], report[None]
    assert (secret['state'], secret['encrypted'], bare['state']) == ('encrypted', True, 'unchecked')
    assert tree('out') == {secret['path']: OLD, bare['path']: NEW, 'a/c/half bare': NEW}
    assert [report[f'/a/c/{name}']['state'] for name in ('large', 'larger', 'lost')] == [
        'encrypted', 'encrypted', 'lost']
    assert 'encrypted' in messages and not Path('out/a/c/secret').exists()


@sanitize
def test_every_name_gets_a_path_of_its_own_inside_the_directory(disks):
    names = ['a/b', '../../../../escape', '.', '..', 'x/./y', 'x//y', 'x/', 'a', 'é' * 200,
             'é' * 200 + '!', 'é' * 200 + '/z', '/' * 1000 + 'deep', 'nul\0', '\x1b[2J\n',
             '%lacuna-partial']
    names = [f'/a/c/{name}' for name in names] + ['/../../up', '/%lacuna/metadata/x']
    for name in names:
        disks.put(name, name.encode(), policy=REPLICATED)
    first = rescue('-o', 'out')[0]

    # A user who knows what a name is escaped to cannot take that path.
    names.append('/' + first['/a/c/a']['path'])
    disks.put(names[-1], names[-1].encode())
    report, messages = rescue('-o', 'out')
    assert sorted(tree('out').values()) == sorted(name.encode() for name in names)
    assert sorted(os.listdir()) == ['node', 'out'] and Path('out/a/c/a/b').exists()
    assert all(report[name]['path'] == first[name]['path'] for name in first)
    assert messages.count('was escaped to') == len(names) - 2 and '\x1b' not in messages
    assert '\x1b' not in lacuna('rescue', 'node', '--list').stdout


@sanitize
def test_a_prefix_takes_accounts_and_containers_whole(disks):
    names = ['/a/c/o', '/a/c/o2', '/a/c/p', '/a/c2/o', '/a2/c/o']
    for name in names:
        disks.put(name, b'x', policy=REPLICATED)
    for prefix, count in (('/', 5), ('/a', 4), ('/a/', 4), ('/a/c', 3), ('/a/c/o', 2), ('/b', 0)):
        assert list(rescue('--list', '--prefix', prefix)[0]) == names[:count]
    assert restored('--prefix', '/a/c/nothing', status=3) == {}


@sanitize
def test_a_second_run_goes_on_and_overwrites_nothing(disks):
    kept = disks.put('kept', OLD)
    for name in ('edited', 'newer', 'linked/o'):
        disks.put(name, OLD)
    restored()
    for path in kept:
        flip(path, 100)  # which shows that it is not read again
    Path('out/a/c/edited').write_bytes(b'mine')
    Path('out/%lacuna-partial').write_bytes(b'left by a kill')
    disks.put('newer', NEW, 2)
    shutil.rmtree('out/a/c/linked')
    Path('out/a/c/linked').symlink_to(Path('node').resolve())
    before = tree('node')
    assert rescue('-o', 'out')[1].count('was in the way') == 3
    Path('out/a/c/linked%lacuna-old-1').unlink()
    assert tree('node') == before and tree('out') == {f'a/c/{name}': data for name, data in {
        'kept': OLD, 'edited': OLD, 'edited%lacuna-old-1': b'mine', 'newer': NEW,
        'newer%lacuna-old-1': OLD, 'linked/o': OLD}.items()}


@sanitize
def test_runs_on_different_disks_leave_each_name_to_its_newest_version(disks):
    later = Disks('later')
    for name in ('replaced', 'deleted', 'lost', 'short of fragments'):
        disks.put(name, OLD, 1)
    later.put('replaced', NEW, 2)
    later.delete('deleted', 2)
    remove(later.put('lost', NEW, 2)[1:] + later.put('short of fragments', OLD, 1)[1:])
    restored()
    assert rescue('-o', 'out', source='later', status=3)[1].count('is out of date') == 2
    assert tree('out/a/c') == {
        'replaced': NEW, 'short of fragments': OLD,
        **{f'{name}%lacuna-old-1': OLD for name in ('replaced', 'deleted', 'lost')}}
    assert 'restored a newer version' in rescue('-o', 'out', '--prefix', '/a/c/replaced')[1]
    assert tree('out/a/c')['replaced'] == NEW


@pytest.mark.parametrize('number', [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_only_whole_files(disks, number):
    expected = {f'a/c/{index:03}': b'%d' % index for index in range(60)}
    for name, data in expected.items():
        disks.put(f'/{name}', data, 1, {'X-Object-Meta-Long': 'x' * 3000}, REPLICATED)

    # The report is more than a pipe holds, so the run cannot end before it is read.
    with subprocess.Popen([LACUNA, 'rescue', 'node', '-o', 'out', '--json'], stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE, bufsize=0) as process:
        process.stdout.read(1)
        assert 'another rescue' in lacuna('rescue', 'node', '-o', 'out', status=2).stderr
        process.send_signal(number)
        process.communicate()
    assert process.returncode in (2, -signal.SIGKILL)
    written = {name: data for name, data in tree('out').items() if name != '%lacuna-partial'}
    assert 0 < len(written) < 60 and written.items() <= expected.items()
    assert f'an earlier run had written: {len(written)}' in rescue('-o', 'out')[1]
    assert tree('out') == expected


def test_metadata_goes_beside_the_files_where_they_cannot_carry_it(disks):
    disks.put('o', OLD, 1, {'X-Object-Meta-Colour': 'blue'})
    os.mkdir('out')
    if os.geteuid() != 0:
        pytest.skip('mounting needs root')
    script = '''mount -t ramfs none out && "$0" rescue node -o out && "$0" rescue node -o out &&
                cat out/%lacuna/metadata/$(printf a/c/o | sha256sum | cut -c1-32).json'''
    result = run('unshare', '-m', 'sh', '-c', script, LACUNA)
    assert json.loads(result.stdout)['metadata']['X-Object-Meta-Colour'] == 'blue'
    assert 'an earlier run had written: 1' in result.stderr


def test_names_that_the_filesystem_takes_for_one_get_paths_of_their_own(disks):
    if os.geteuid() != 0 or not shutil.which('mount.exfat-fuse'):
        pytest.skip('a filesystem that ignores case needs root, exfatprogs and exfat-fuse')
    names = ['/a/c/Report', '/a/c/report', '/a/c/Dir/o', '/a/c/dir/o', '/a/c/dir/p', '/a/c/FILE',
             '/a/c/file/o', '/a/C/report']
    for name in names:
        disks.put(name, name.encode(), policy=REPLICATED)
    os.mkdir('usb')
    script = '''truncate -s 16M image && mkfs.exfat image >&2 || exit
                loop=$(losetup -f --show image) || exit
                trap 'umount usb; losetup -d $loop' EXIT
                mount.exfat-fuse $loop usb >&2 && "$0" rescue node -o usb &&
                "$0" rescue node -o usb --json && cp -r usb copy'''
    result = run('unshare', '-m', 'sh', '-c', script, LACUNA)
    assert tree('copy/a') == {entry['path'][2:]: entry['name'].encode()
                              for entry in json.loads(result.stdout)}
    assert f'an earlier run had written: {len(names)}' in result.stderr


@sanitize
def test_an_object_too_large_for_the_filesystem_does_not_stop_the_rest(disks):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    disks.put('large', OLD)
    disks.put('small', b'x')
    rescue('-o', 'out', status=3, preexec_fn=limit_file_size)
    assert tree('out') == {'a/c/small': b'x'}


def test_the_disks_are_not_touched_and_a_listing_reads_no_payload(disks):
    def state():
        return [(status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns)
                for status in map(os.stat, paths)]

    def bytes_read(*options):
        script = '"$0" rescue node "$@" >/dev/null; sed -n "s/rchar: //p" /proc/$$/io'
        return int(run('sh', '-c', script, LACUNA, *options).stdout)

    disks.put('o', bytes(1 << 20))
    disks.put('r', bytes(1 << 20), policy=REPLICATED)
    Database(disks).add('o').add_pending('r')
    paths = list(Path('node').rglob('*'))
    for path in paths:
        os.utime(path, (1, 1))
    before = state()
    assert bytes_read('--list') < 200_000 and bytes_read('-o', 'out') > 2 << 20
    assert bytes_read('--check') > 4 << 20
    assert state() == before


@sanitize
def test_more_disks_than_descriptors(disks):
    for disk in range(0, 90, 3):
        disks.put('o', OLD, disk=disk)
    rescue('-o', 'out', preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24)))
    assert tree('out') == {'a/c/o': OLD}


@sanitize
@pytest.mark.parametrize('arguments, cause', [
    ('node', 'either --list'), ('node --list -o out', 'either --list'),
    ('node nowhere -o out', 'No such file'), ('node/d0/objects-1 -o out', 'none of these'),
    ('node -o node/d0/out', 'never writes'), ('node/d0 -o .', 'never writes'),
    ('node --list --prefix a', '--prefix takes'), ('node --check -o out', 'either --list'),
    ('node -o out --swift-conf nowhere', 'No such file'),
    ('node -o out --swift-conf /dev/null', 'no swift_hash_path'),
    ('node -o out --keymaster-conf /dev/zero', 'no configuration file'),
    ('node -o out --keymaster-conf /dev/null', 'no encryption_root_secret')])
def test_bad_arguments_name_the_cause_and_change_nothing(disks, arguments, cause):
    disks.put('o', OLD)
    before = sorted(Path().rglob('*'))
    assert cause in lacuna('rescue', *arguments.split(), status=2).stderr
    assert sorted(Path().rglob('*')) == before


@sanitize
def test_decode_takes_the_version_that_swift_would_serve(disks):
    disks.put('o', OLD, 1)
    newer = disks.put('o', NEW, 2, disk=3)
    disks.put('o', b'never finished', 3, durable=())
    newer[0].unlink()
    output, messages = decode('node')
    assert output == NEW and f'taking version {stamp(2)}' in messages
    lacuna('rebuild', 'node', '-o', 'new')
    assert os.listdir('new') == [newer[0].name]

    newer[1].unlink()
    assert f'--choose {stamp(1)}' in decode('node', status=3)[1]
    lacuna('rebuild', 'node', '-o', 'none', status=3)
    assert decode('node', '--choose', stamp(1))[0] == OLD
    disks.delete('o', 4)
    assert 'was deleted' in decode('node', status=2)[1]
    assert decode('node', '--choose', f'/a/c/o@{stamp(3)}')[0] == b'never finished'


@sanitize
@pytest.mark.parametrize('locked', ['files', 'inodes'])
def test_files_that_cannot_be_opened_still_outdate_older_ones(disks, locked):
    def unprivileged(*arguments, status):
        drop = ['setpriv', '--bounding-set=-dac_override,-dac_read_search'] * (os.geteuid() == 0)
        return run(*drop, LACUNA, *arguments, status=status).stderr

    def lock(paths):
        for path in paths:
            path.chmod(0) if locked == 'files' else path.parent.chmod(0o400)

    disks.put('o', OLD, 1)
    lock(disks.put('o', NEW, 2, disk=3))
    unprivileged('rescue', 'node', '-o', 'out', status=3)
    assert f'--choose {stamp(1)}' in unprivileged('decode', 'node', '-o', 'o', status=3)
    unprivileged('rebuild', 'node', '-o', 'new', status=3)
    lock([disks.delete('o', 3, disk=6)])
    assert 'was deleted' in unprivileged('decode', 'node', '-o', 'o', status=2)
    assert sorted(os.listdir()) == ['node', 'out'] and tree('out') == {}


@pytest.mark.parametrize('policy', ['lacuna_rs', pytest.param(STOCK, marks=sanitize)])
def test_decode_goes_by_file_names_where_attributes_are_lost(disks, policy):
    disks.policy = policy
    older, newer = disks.put('o', OLD, 1), disks.put('o', NEW, 2, disk=3)
    strip(older + newer)
    scheme = ['--ec-type', policy, '-k', 2, '-m', 1]
    assert decode(*older, *newer[1:], *scheme)[0] == NEW
    decode(*older, newer[0], *scheme, status=3)
    os.mkdir('flat')
    for path in older + newer[1:]:
        path.rename(f'flat/{path.name}')
    assert '--choose' in decode('flat', *scheme, status=2)[1]
    for number, path in enumerate(sorted(Path('flat').iterdir())):
        path.rename(f'flat/{number}')
    assert 'another: flat/4' in decode('flat', *scheme, status=2)[1]


@sanitize
def test_decode_never_joins_objects_or_uploads_for_having_equal_bytes(disks):
    one, two, again = disks.put('one', OLD), disks.put('two', OLD), disks.put('one', OLD, 2)
    messages = decode(*one, *two[1:], status=2)[1]
    assert "--choose '/a/c/one'" in messages and "--choose '/a/c/two'" in messages
    assert '/a/c/two: 9000 bytes' in decode(*one, *two[1:], '--choose', '/a/c/two')[1]
    assert 'nothing here matches' in decode(*one, '--choose', '/a/c/two', status=2)[1]
    decode(one[0], two[1], status=3)
    decode(one[0], again[1], status=3)
    lacuna('rebuild', *one[:2], two[2], '-o', 'new')
    assert json.loads(lacuna('inspect', '--json', 'new').stdout)[0]['object'] == '/a/c/one'

    lacuna('encode', one[0], 'loose')
    assert 'different files or objects' in decode(*one, 'loose', status=2)[1]


@sanitize
def test_decode_and_inspect_say_when_they_meet_a_manifest(disks):
    for kind, paths in (('static', disks.put_static('s', [], 0)),
                        ('dynamic', disks.put('d', b'', 1, {'X-Object-Manifest': 'c/s'}))):
        assert f'manifest of a {kind} large object' in decode(*paths)[1]
        assert json.loads(lacuna('inspect', '--json', paths[0]).stdout)[0]['manifest'] == kind


def test_the_runbook(disks):
    Disks('srv/node').put('/AUTH_test/photos/cat.jpg', OLD)
    for directory in ('var/tmp', 'mnt'):
        os.makedirs(directory)
    assert set(follow(Path.cwd(), 'rescue.md', 'Runbook')) == {0}
    assert tree('mnt/restored') == {'AUTH_test/photos/cat.jpg': OLD}
