"""The manual's recipe for moving containers to another policy, run on a real Swift."""
import hashlib
import json
import random
import re
import shlex
import socket
from urllib.parse import quote, urlsplit

import pytest

from backend_fixtures import make_cluster, swift_cluster
from harness import BUILD, SEED, SOURCE, run

OLD = swift_cluster.Policy('liberasurecode_rs_vand', 2, 1)
NEW = swift_cluster.Policy('lacuna_rs', 2, 1)
DATA = random.Random(SEED).randbytes(100_000)
ODD_NAME = 'caf\u00e9 100%/a?b#c'
AS_STORED = 'symlink=get&multipart-manifest=get'
# Pages of two entries end within an object's versions.
WITH_SHORT_PAGES = 'import sys, lacuna_ec.move as move; move.PAGE = 2; sys.exit(move.main())'


@pytest.fixture(scope='module')
def cluster():
    made = make_cluster([OLD, NEW])
    made.middleware = ['slo', 'dlo', 'versioned_writes', 'symlink']
    with made as running:
        yield running


def call(cluster, method, path, query='', body=None, **headers):
    headers = {name.replace('_', '-'): value for name, value in headers.items()}
    response = cluster.respond(method, f'/v1/AUTH_test/{quote(path)}?{query}', body, headers)
    assert method in ('GET', 'HEAD', 'DELETE') or response.status < 300, (path, response)
    return response


def versions(cluster, container):
    return json.loads(call(cluster, 'GET', container, 'versions&format=json').body)


def move(cluster, *arguments, status=0, token='token'):
    python, environment = swift_cluster.python_for(BUILD)
    return run(python, '-c', WITH_SHORT_PAGES, *arguments, status=status,
               env={**environment, 'OS_STORAGE_URL': cluster.url, 'OS_AUTH_TOKEN': token})


def fill(cluster):
    def put(path, body=b'', query='', **headers):
        return call(cluster, 'PUT', path, query, body, **headers).headers.get('x-object-version-id')

    def md5(data):
        return hashlib.md5(data).hexdigest()

    put('photos', X_Container_Meta_Owner='me')
    put('photos/before', b'from before versioning')
    put('photos_segments')
    call(cluster, 'POST', 'photos', X_Versions_Enabled='true')
    for name in ('edited', 'deleted', 'restored', 'headless', 'suspended', 'returned'):
        ids = [put(f'photos/{name}', f'{name} {n}'.encode(), X_Object_Meta_N=str(n))
               for n in range(3 if name == 'edited' else 2)]
        if name in ('deleted', 'returned'):
            call(cluster, 'DELETE', f'photos/{name}')
        if name == 'restored':
            put('photos/restored', query=f'version-id={ids[0]}')
        if name == 'headless':
            call(cluster, 'DELETE', 'photos/headless', f'version-id={ids[1]}')
    put('photos/returned', b'again')
    put(f'photos/{ODD_NAME}', DATA, Content_Type='image/png', Content_Disposition='inline',
        X_Delete_At='4000000000')
    put('photos/link', X_Symlink_Target=quote(f'photos/{ODD_NAME}'), X_Object_Meta_Kind='link')
    put('photos/dangling', X_Symlink_Target='elsewhere/nothing')
    put('photos/a-static-link', X_Symlink_Target='photos/edited',
        X_Symlink_Target_Etag=md5(b'edited 2'))
    for n in range(3):
        put(f'photos_segments/film/{n}', f'part {n};'.encode())
    put('photos/dynamic', X_Object_Manifest='photos_segments/film/')
    manifest = [{'path': 'photos_segments/film/2', 'range': '1-3'}, {'data': 'IQ=='},
                {'path': 'photos_segments/film/0'}]
    put('photos/static', json.dumps(manifest), 'multipart-manifest=put', Content_Type='video/mp4')
    put('photos/a-link-to-static', X_Symlink_Target='photos/static', X_Symlink_Target_Etag=md5(
        call(cluster, 'GET', 'photos/static', 'multipart-manifest=get').body))
    call(cluster, 'POST', 'photos', X_Versions_Enabled='false')
    put('photos/suspended', b'while versioning was off')


def seen_by_clients(cluster, container):
    """Each name's current state, and its versions in order, without what a copy must change."""
    def read(name, query=''):
        path = f'{container}/{name}'
        response = call(cluster, 'GET', path, query)
        if response.status == 404 and name != 'dangling':
            return None
        may_point = query and 'x-object-meta-n' not in response.headers
        stored = call(cluster, 'HEAD', path, f'{query}&{AS_STORED}').headers if may_point else {}
        pointers = [stored.get(each, '').replace('-new', '')
                    for each in ('x-symlink-target', 'x-object-manifest', 'x-static-large-object')]
        return response.body, pointers, {
            name: value for name, value in response.headers.items()
            if name.startswith(('x-object-meta', 'content-type', 'content-disp', 'x-delete'))}

    listing = versions(cluster, container)
    return {name: (read(name), [state for each in listing if each['name'] == name
                                if (state := read(name, f'version-id={each["version_id"]}'))])
            for name in {each['name'] for each in listing}}


def test_the_recipe_keeps_versions_links_and_large_objects(cluster):
    fill(cluster)
    before, listing = seen_by_clients(cluster, 'photos'), versions(cluster, 'photos')
    assert len(before) == 14 and len(before['suspended'][1]) == 3
    assert before['static'][0][0] == before['a-link-to-static'][0][0] == b'art!part 0;'

    recipe, = re.findall(r'^python3 -m lacuna_ec.move lacuna (.*)',
                         (SOURCE / 'docs/swift.md').read_text(), re.MULTILINE)
    move(cluster, NEW.name, *shlex.split(recipe))
    assert versions(cluster, 'photos') == listing

    cluster.lose(OLD, range(3))
    assert seen_by_clients(cluster, 'photos-new') == before
    headers = call(cluster, 'HEAD', 'photos-new').headers
    assert [headers[f'x-{name}'] for name in ('storage-policy', 'versions-enabled',
                                              'container-meta-owner')] == [NEW.name, 'False', 'me']


def test_an_archive_of_old_versions_must_move_too(cluster):
    call(cluster, 'PUT', 'attic')
    call(cluster, 'PUT', 'notes', X_Versions_Location='attic')
    for body in (b'first', b'second'):
        call(cluster, 'PUT', 'notes/a', body=body)
    assert 'name that container too' in move(cluster, NEW.name, 'notes', 'n', status=2).stderr
    assert "'attic' exists" in move(cluster, NEW.name, 'notes', 'attic', status=2).stderr

    move(cluster, NEW.name, 'notes', 'n', 'attic', 'a')
    assert call(cluster, 'GET', 'n/a').body == b'second'
    call(cluster, 'DELETE', 'n/a')
    assert [call(cluster, 'GET', path).body for path in ('n/a', 'notes/a')] == [b'first', b'second']


def exchange(cluster, method, path, headers=''):
    """A whole response, with the headers that http.client would drop."""
    with socket.create_connection((swift_cluster.HOST, urlsplit(cluster.url).port)) as connection:
        connection.sendall(f'{method} /v1/AUTH_test/{quote(path)} HTTP/1.0\r\n{headers}'
                           'Content-Length: 0\r\n\r\n'.encode())
        return connection.makefile('rb').read().decode()


def test_unquoted_utf8_in_headers_is_copied(cluster):
    metadata = 'X-Object-Meta-\u00c9%41: \u00e0\r\n'
    call(cluster, 'PUT', '\u00e9')
    call(cluster, 'PUT', '\u00e9/part', body=b'body')
    others = 'X-Object-Manifest: \u00e9/p\r\n'
    assert '201 Created' in exchange(cluster, 'PUT', '\u00e9/large', metadata + others)
    assert 'hush' not in move(cluster, NEW.name, '\u00e9', 'e', status=2, token='hush\nx').stderr

    move(cluster, NEW.name, '\u00e9', 'e', token='token\r')
    response = exchange(cluster, 'GET', 'e/large')
    assert response.endswith('body') and 'X-Object-Manifest: e/p\r\n' in response
    assert metadata in response


def test_a_wrong_or_missing_object_fails_the_move(cluster):
    for name in ('sound', 'flipped', 'lost'):
        cluster.put(OLD, name, DATA)
    for path in cluster.archives(OLD, 'lost').values():
        path.unlink()
    for path in cluster.archives(OLD, 'flipped').values():
        path.write_bytes(path.read_bytes()[:100] + b'damage' + path.read_bytes()[106:])

    result = move(cluster, NEW.name, OLD.name, 'copy', status=1)
    assert 'Keep the old containers' in result.stdout
    assert sorted(re.findall(r"/(\w+)'", result.stderr)) == ['flipped', 'lost']
    assert [call(cluster, 'GET', f'copy/{name}').status
            for name in ('sound', 'flipped', 'lost')] == [200, 404, 404]
