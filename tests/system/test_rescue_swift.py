"""lacuna rescue on the disks of a real Swift, which wrote with and without encryption."""
import base64
import json
import random
import shutil
from pathlib import Path
from urllib.parse import quote

import pytest

from backend_fixtures import BUILT_IN, make_cluster, swift_cluster
from harness import SEED, lacuna
from swift_disks import disks_fixture  # noqa: F401
from swift_disks import flip, md5, rescue, tree

OLD, NEW = random.Random(SEED).randbytes(9000), random.Random(SEED + 1).randbytes(9000)
SECRETS = [base64.b64encode(random.Random(SEED + n).randbytes(32 + n)).decode() for n in range(3)]
VERSIONED = '/v1/AUTH_test/versioned'


class Replicated(swift_cluster.Policy):
    def stanza(self):
        return dict(name=self.name)


POLICIES = [swift_cluster.Policy('lacuna_rs', 2, 1), swift_cluster.Policy(BUILT_IN[1], 2, 1),
            Replicated('replicated', 2, 1)]


def wire(text):
    return text.encode().decode('latin-1')


def send(cluster, method, path, body=b'', **headers):
    headers = {key.replace('_', '-'): value for key, value in headers.items()}
    status, answer = cluster.request(method, quote(path, '/?=&'), body, headers)
    assert status // 100 == 2, (path, answer)
    return answer


def populate(cluster):
    """Returns what Swift then serves, by path."""
    for policy, other in zip(POLICIES, POLICIES[1:] + POLICIES):
        send(cluster, 'PUT', f'{policy.path}/é/1', OLD * 120, X_Object_Meta_Old='1')
        send(cluster, 'PUT', f'{policy.path}/é/2', OLD)
        send(cluster, 'PUT', f'{policy.path}/é/2', NEW)
        send(cluster, 'POST', f'{policy.path}/é/1', X_Object_Meta_New='2', Content_Type='a/b')
        send(cluster, 'POST', f'{policy.path}/é/1', X_Object_Meta_New=wire('3 é €'))
        send(cluster, 'PUT', f'{policy.path}/é/3', OLD)
        send(cluster, 'DELETE', f'{policy.path}/é/3')
        send(cluster, 'PUT', f'{other.path}/dynamic', X_Object_Manifest=wire(f'{policy.name}/é/'),
             X_Object_Meta_Empty=wire('but é'))
        send(cluster, 'PUT', f'{other.path}/link', X_Symlink_Target=quote(f'{policy.name}/é/2'),
             X_Symlink_Target_Etag=md5(NEW))
        for name, parts in (
                ('static', [dict(path=f'/{policy.name}/é/1', range='-2000'), dict(data='aGk='),
                            dict(path=f'/{other.name}/link')]),
                ('nested', [dict(path=f'/{other.name}/static', range='1000-2500')])):
            send(cluster, 'PUT', f'{other.path}/{name}?multipart-manifest=put', json.dumps(parts))
    send(cluster, 'PUT', VERSIONED, X_Versions_Enabled='true')
    for method, name, data in (('PUT', 'o', OLD), ('PUT', 'o', NEW), ('PUT', 'deleted', b'x'),
                               ('DELETE', 'deleted', b'')):
        send(cluster, method, f'{VERSIONED}/{name}', data)
    send(cluster, 'PUT', f'{POLICIES[0].path}/brief', X_Object_Meta_N='1')
    paths = [f'{VERSIONED}/o', f'{POLICIES[0].path}/brief']
    paths += [f'{policy.path}/{name}' for policy in POLICIES
              for name in ('é/1', 'é/2', 'dynamic', 'link', 'static', 'nested')]
    return {path[len('/v1/'):]: send(cluster, 'GET', path) for path in paths}


@pytest.fixture(scope='module', params=['plain', 'encrypted'])
def cluster(request):
    cluster = make_cluster(POLICIES)
    cluster.middleware = ['copy', 'slo', 'dlo', 'versioned_writes', 'symlink']
    cluster.encrypted = request.param == 'encrypted'
    if cluster.encrypted:
        cluster.middleware += ['keymaster', 'encryption']
        write = cluster._write

        def write_with_secrets(name, sections):
            sections.get('filter:keymaster', {}).update(
                encryption_root_secret=SECRETS[0], encryption_root_secret_Next=SECRETS[1],
                active_root_secret_id='Next')
            write(name, sections)

        cluster._write = write_with_secrets
    with cluster:
        cluster.served = populate(cluster)
        send(cluster, 'PUT', f'{POLICIES[0].path}/last', NEW)  # which stays in the .pending file
        cluster.served[f'AUTH_test/{POLICIES[0].name}/last'] = NEW
        cluster.stop()
        cluster.node = cluster.root / 'node'
        cluster.keys = ['--keymaster-conf', cluster.root / 'proxy.conf'] * cluster.encrypted
        yield cluster


def test_the_disks_give_what_swift_served(disks, cluster):
    report, messages = rescue('-o', 'out', *cluster.keys, source=cluster.node)
    found = tree('out')
    assert {name: found.pop(name) for name in cluster.served} == cluster.served
    assert sorted(found.values()) == sorted([OLD, NEW, b'x'])
    assert all(path.startswith('AUTH_test/versioned%lacuna-versions/') for path in found)
    assert len(messages.splitlines()) == 1
    for policy in POLICIES:
        entry = report[f'/AUTH_test/{policy.name}/é/1']
        assert (entry['etag'], entry['encrypted']) == (md5(OLD * 120), cluster.encrypted)
        assert [entry['metadata'].get(key) for key in (
            'Content-Type', 'X-Object-Meta-New', 'X-Object-Meta-Old')] == ['a/b', '3 é €', None]
        assert 'Crypto' not in str(entry['metadata'])
        assert report[f'/AUTH_test/{policy.name}/dynamic']['metadata'][
            'X-Object-Meta-Empty'] == 'but é'
    assert {entry['state'] for entry in rescue('--check', source=cluster.node)[0].values()} == {
        'intact'}


def test_swift_conf_finds_what_a_walk_finds(disks, cluster):
    for name in ('versioned/o', *(f'{POLICIES[1].name}/{each}' for each in ('dynamic', 'nested'))):
        options = ['--prefix', f'/AUTH_test/{name}', *cluster.keys]
        report, messages = rescue('-o', 'direct', '--swift-conf', cluster.root / 'swift.conf',
                                  *options, source=cluster.node)
        assert report == rescue('-o', 'walked', *options, source=cluster.node)[0]
        assert len(messages.splitlines()) == 1
    assert tree('direct') == tree('walked') and len(tree('direct')) == 5


def test_objects_of_which_no_file_is_left_are_missed(disks, cluster):
    shutil.copytree(cluster.node / 'd0/containers', 'node/d0/containers')
    report = rescue('--list', status=3)[0]
    assert {entry['state'] for entry in report.values()} == {'lost'}
    assert {name[1:] for name in report if not report[name]['version_of']} == set(cluster.served)


@pytest.mark.parametrize('cluster', ['encrypted'], indirect=True)
@pytest.mark.parametrize('conf, status, cause', [
    ('[keymaster]\nencryption_root_secret_next: {1:.20}\n  {rest}\n', 0, ''),
    ('[keymaster]\nencryption_root_secret = {0}\n', 3, 'lacks the root secret'),
    ('[keymaster]\nencryption_root_secret_Next = {2}\n', 3, 'does not decrypt it'),
    ('[keymaster]\nencryption_root_secret_Next = {1:.20}\n', 2, 'line 2: a root secret'),
    ('encryption_root_secret_Next = {1}\n', 2, 'line 1'),
    ('[filter:keymaster]\nkeymaster_config_path = /x\n', 2, 'give the file that')], ids=range(6))
def test_only_the_right_secret_gives_a_file_its_name_and_none_is_shown(disks, cluster, conf, status,
                                                                       cause):
    Path('keys').write_text(conf.format(*SECRETS, rest=SECRETS[1][20:]))
    result = lacuna('rescue', cluster.node, '-o', 'out', '--json', '--keymaster-conf', 'keys',
                    status=status)
    assert cause in result.stderr
    assert not any(secret[:16] in result.stdout + result.stderr for secret in SECRETS)
    bodies = {name for name, body in cluster.served.items() if body}
    assert bodies & tree('out').keys() == (set() if status else bodies)


@pytest.mark.parametrize('cluster', ['encrypted'], indirect=True)
def test_short_metadata_is_believed_only_under_a_secret_that_opens_some_body(disks, cluster):
    """Three wrong keys in eight turn one byte into text."""
    name = f'/AUTH_test/{POLICIES[0].name}/brief'
    found = set()
    for number in range(40):
        secret = base64.b64encode(bytes([number]) * 32).decode()
        Path('keys').write_text(f'[keymaster]\nencryption_root_secret_Next = {secret}\n')
        found.add(rescue('--list', '--prefix', name, '--keymaster-conf', 'keys', status=3,
                         source=cluster.node)[0][name]['state'])
    assert found == {'encrypted', 'unchecked'}
    report = rescue('--list', '--prefix', name, '--swift-conf', cluster.root / 'swift.conf',
                    *cluster.keys, source=cluster.node)[0]
    assert report[name]['metadata']['X-Object-Meta-N'] == '1'


@pytest.mark.parametrize('cluster', ['encrypted'], indirect=True)
def test_damaged_ciphertext_is_passed_over_for_sound(disks, cluster):
    shutil.copytree(cluster.node, 'node')
    for path in Path('node').glob('d[01]/objects-2/*/*/*/*.data'):
        if path.stat().st_size > 1 << 20:
            flip(path, 1 << 20)
    for path in Path('node').glob('d0/objects-1/*/*/*/*.data'):
        if path.stat().st_size > 1000:
            flip(path, 1000)
    rescue('-o', 'out', *cluster.keys)
    assert cluster.served.items() <= tree('out').items()
