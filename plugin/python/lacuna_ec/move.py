"""Copy containers to new ones with another storage policy. Nothing old is changed or deleted.

Old versions, delete markers and metadata are copied too. Symlinks and large objects stay what they
are, and where they point into one of the OLD containers, they are made to point into its NEW one.
The account is $OS_STORAGE_URL, and the token $OS_AUTH_TOKEN.
"""
import argparse
import http.client
import json
import os
import re
import sys
from collections import defaultdict, deque
from contextlib import closing
from functools import partial
from typing import Any, BinaryIO, Callable, Iterator, Optional
from urllib.parse import quote, unquote, unquote_to_bytes, urlencode, urlsplit

PAGE = 1000  # entries of a listing
TIMEOUT = 600  # seconds
MAX_HEADERS = 1000  # Swift's 90 items of metadata and its own headers pass http.client's 100.
AFTER_EVERY_VERSION = '9999999999.99999'
DELETE_MARKER = 'application/x-deleted;swift_versions_deleted=1'
AS_STORED = {'symlink': 'get', 'multipart-manifest': 'get'}

# The beginnings of the headers that are copied.
CONTAINER_HEADERS = ('x-container-meta-', 'x-container-read', 'x-container-write')
OBJECT_HEADERS = ('x-object-meta-', 'content-type', 'content-encoding', 'content-disposition',
                  'content-language', 'cache-control', 'expires', 'x-robots-tag', 'x-delete-at',
                  'x-symlink-target', 'x-object-manifest')
# These name the container that holds the old versions, with Swift's earlier kind of versioning.
ARCHIVE_HEADERS = ('x-versions-location', 'x-history-location')

METADATA_NAME = re.compile(rb'^x-(object|container)-meta-[^:]*', re.IGNORECASE)

Headers = dict[str, str]
Step = Callable[[], None]


class Failure(Exception):
    """A request failed, or the containers are not fit to be copied."""


class NameQuoter:
    """Quotes the names of metadata as their lines are read.

    Swift takes any UTF-8 for such a name, and http.client would drop it and all later headers.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def readline(self, limit: int = -1) -> bytes:
        return METADATA_NAME.sub(lambda name: quote(name[0]).encode(), self._file.readline(limit))


class Response(http.client.HTTPResponse):
    def begin(self) -> None:
        self.fp = NameQuoter(self.fp)  # type: ignore[assignment]
        super().begin()


def name_in(header: str) -> str:
    """Clients may quote a name in a header or not, and http.client reads its bytes as Latin-1."""
    return unquote(header.encode('latin-1'))


def headers_of(response: http.client.HTTPResponse) -> Headers:
    return {name.lower(): value for name, value in response.getheaders()}


def only(headers: Headers, beginnings: tuple[str, ...]) -> Headers:
    return {name: value for name, value in headers.items() if name.startswith(beginnings)}


class Account:
    def __init__(self, url: str, token: str) -> None:
        self._url, self._token = urlsplit(url.rstrip('/')), token
        self.name = unquote(self._url.path.rpartition('/')[2])

    def open(self, method: str, path: str, query: Optional[dict[str, Any]] = None,
             headers: Optional[Headers] = None, body: Any = None,
             may_be_absent: bool = False) -> http.client.HTTPResponse:
        kind = (http.client.HTTPSConnection if self._url.scheme == 'https'
                else http.client.HTTPConnection)
        connection = kind(self._url.netloc, timeout=TIMEOUT, blocksize=1 << 20)
        connection.response_class = Response
        # Without X-Newest, a replica that missed the last PUT or POST may answer.
        sent = {'x-auth-token': self._token, 'connection': 'close', 'x-newest': 'true',
                **(headers or {})}
        on_wire: Any = {unquote_to_bytes(name) if '%' in name else name: value
                        for name, value in sent.items()}
        try:
            connection.request(method, f'{self._url.path}/{quote(path)}?{urlencode(query or {})}',
                               body, on_wire)
            response: http.client.HTTPResponse = connection.getresponse()
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            raise Failure(f'{method} {path!r}: {error}') from None
        if response.status >= 300 and not (may_be_absent and response.status == 404):
            response.close()
            raise Failure(f'{method} {path!r} gave status {response.status}')
        return response

    def ask(self, *request: Any, **options: Any) -> Headers:
        """The headers of the response, or none if it is an allowed 404."""
        with self.open(*request, **options) as response:
            return {} if response.status == 404 else headers_of(response)

    def listing(self, container: str, **query: str) -> Iterator[dict[str, Any]]:
        while True:
            with self.open('GET', container, dict(query, format='json', limit=PAGE)) as response:
                page = json.load(response)
            if not page:
                return
            yield from page
            query['marker'] = page[-1]['name']
            if version := page[-1].get('version_id'):
                query['version_marker'] = AFTER_EVERY_VERSION if version == 'null' else version

    def contents(self, container: str) -> list[tuple[str, str]]:
        """Each name that has a current object, and when that last changed."""
        return [(entry['name'], entry['last_modified']) for entry in self.listing(container)]

    def histories(self, container: str) -> dict[str, list[tuple[str, bool]]]:
        """Each name's version ids, oldest first, and whether each is a delete marker."""
        found: dict[str, set[tuple[str, bool]]] = defaultdict(set)
        found.update((name, set()) for name, _ in self.contents(container))
        if 'x-versions-enabled' in self.ask('HEAD', container):
            for entry in self.listing(container, versions=''):
                if entry['version_id'] != 'null':
                    found[entry['name']].add(
                        (entry['version_id'], entry['content_type'] == DELETE_MARKER))
        return {name: sorted(versions) for name, versions in found.items()}


class Move:
    def __init__(self, account: Account, renamed: dict[str, str]) -> None:
        self._account, self._renamed = account, renamed
        self._settings = {old: account.ask('HEAD', old) for old in renamed}
        self._version_ids: dict[tuple[str, str], str] = {}  # new ones, by old path and id
        self._manifest_etags: dict[str, str] = {}  # a manifest changes with its segments' paths

    def _new_path(self, path: str) -> str:
        container, slash, rest = path.lstrip('/').partition('/')
        return self._renamed.get(container, container) + slash + rest

    def _new_header(self, quoted_path: str) -> str:
        container, slash, rest = quoted_path.lstrip('/').partition('/')
        return quote(self._new_path(name_in(container))) + slash + rest

    def check(self) -> None:
        for old, new in self._renamed.items():
            if self._account.ask('HEAD', new, may_be_absent=True):
                raise Failure(f'{new!r} exists; delete it, or choose another name')
            for archive in only(self._settings[old], ARCHIVE_HEADERS).values():
                if name_in(archive) not in self._renamed:
                    raise Failure(f'the old versions of {old!r} are in {name_in(archive)!r}; '
                                  'name that container too')

    def create_containers(self, policy: str) -> None:
        for old, new in self._renamed.items():
            headers = {'x-storage-policy': policy, **only(self._settings[old], CONTAINER_HEADERS)}
            if 'x-versions-enabled' in self._settings[old]:
                headers['x-versions-enabled'] = 'true'
            self._account.ask('PUT', new, headers=headers)

    def finish_containers(self) -> None:
        """Gives each the old one's kind of versioning, which would have changed the copying."""
        for old, new in self._renamed.items():
            archives = only(self._settings[old], ARCHIVE_HEADERS)
            self._account.ask('POST', new, headers={
                **only(self._settings[old], ('x-versions-enabled',)),
                **{name: self._new_header(value) for name, value in archives.items()}})

    def _new_headers(self, stored: Headers) -> Headers:
        headers = only(stored, OBJECT_HEADERS)
        headers.pop('x-symlink-target-bytes', None)
        pointers = ['x-object-manifest']
        if name_in(headers.get('x-symlink-target-account', '')) in ('', self._account.name):
            pointers.append('x-symlink-target')
        headers.update({name: self._new_header(headers[name])
                        for name in pointers if name in headers})
        if etag := headers.get('x-symlink-target-etag'):
            headers['x-symlink-target-etag'] = self._manifest_etags.get(etag, etag)
        return headers

    def _copy_manifest(self, path: str, query: dict[str, str], stored: Headers) -> Headers:
        with self._account.open('GET', path, dict(query, format='raw')) as response:
            segments = json.load(response)
        for segment in segments:
            if 'path' in segment:
                segment['path'] = self._new_path(segment['path'])
        # Swift calls every manifest JSON when it is read as stored.
        whole = self._account.ask('HEAD', path, only(query, ('version-id',)))
        headers = {**self._new_headers(stored), 'content-type': whole['content-type']}
        made = self._account.ask('PUT', self._new_path(path), {'multipart-manifest': 'put'},
                                 headers, json.dumps(segments).encode())
        new = self._account.ask('HEAD', self._new_path(path), {'multipart-manifest': 'get'})
        self._manifest_etags[stored['etag'].strip('"')] = new['etag'].strip('"')
        return made

    def _copy(self, path: str, version: Optional[str]) -> None:
        """Swift refuses a body that does not match the old ETag."""
        query = {**AS_STORED, **({'version-id': version} if version else {})}
        with closing(self._account.open('GET', path, query)) as response:
            stored = headers_of(response)
            if stored.get('x-static-large-object', '').lower() == 'true':
                made = self._copy_manifest(path, query, stored)
            else:
                headers = {**self._new_headers(stored), **only(stored, ('etag', 'content-length'))}
                made = self._account.ask('PUT', self._new_path(path), None, headers, response)
        if version:
            self._version_ids[path, version] = made['x-object-version-id']

    def _delete(self, path: str) -> None:
        self._account.ask('DELETE', self._new_path(path), may_be_absent=True)

    def _copy_current(self, path: str, history: list[tuple[str, bool]]) -> None:
        """The current object need not be the newest version, nor a version at all."""
        current = history and self._account.ask('HEAD', path, AS_STORED, may_be_absent=True)
        version = current.get('x-object-version-id', 'null') if current else None
        if not history or version == 'null':
            self._copy(path, None)
        elif version is None:
            if not history[-1][1]:
                self._delete(path)
        elif (path, version) not in self._version_ids:
            raise Failure(f'the current version of {path!r} is not in the listing')
        elif version != history[-1][0]:
            self._account.ask('PUT', self._new_path(path),
                              {'version-id': self._version_ids[path, version]})

    def steps(self, path: str, history: list[tuple[str, bool]]) -> 'deque[Step]':
        steps: deque[Step] = deque(
            partial(self._delete, path) if deleted else partial(self._copy, path, version)
            for version, deleted in history)
        steps.append(partial(self._copy_current, path, history))
        return steps


def run_steps(pending: 'list[deque[Step]]') -> list[Failure]:
    """A manifest or static link fails until its targets are there, so failures are tried again."""
    while True:
        failures, progress = [], False
        for steps in pending:
            try:
                while steps:
                    steps[0]()
                    steps.popleft()
                    progress = True
            except Failure as failure:
                failures.append(failure)
        if not failures or not progress:
            return failures
        pending = [steps for steps in pending if steps]


def move_containers(account: Account, policy: str, renamed: dict[str, str]) -> list[Failure]:
    move = Move(account, renamed)
    move.check()
    contents = {old: account.contents(old) for old in renamed}
    histories = {old: account.histories(old) for old in renamed}
    move.create_containers(policy)
    failures = run_steps([move.steps(f'{old}/{name}', history)
                          for old, names in histories.items() for name, history in names.items()])
    move.finish_containers()
    return failures + [Failure(f'{old!r} changed during the copy')
                       for old in renamed if account.contents(old) != contents[old]]


def main() -> int:
    parser = argparse.ArgumentParser(prog='python3 -m lacuna_ec.move', description=__doc__)
    parser.add_argument('policy', metavar='POLICY', help='of the new containers')
    parser.add_argument('names', metavar='OLD NEW', nargs='+', help='a container and its new name')
    options = parser.parse_args()
    if len(options.names) % 2 or len(set(options.names)) < len(options.names):
        parser.error('the containers must be pairs of an old and a new name, all different')
    # http.client would print a token that it cannot send, and take no host for the local one.
    url, token = (os.environ.get(name, '').strip() for name in ('OS_STORAGE_URL', 'OS_AUTH_TOKEN'))
    if not re.match(r'https?://[^/]', url, re.IGNORECASE) or not re.fullmatch(r'[!-~]+', token):
        parser.error('set OS_STORAGE_URL, with its http:// or https://, and OS_AUTH_TOKEN, as '
                     '`swift auth` prints them')

    http.client._MAXHEADERS = MAX_HEADERS  # type: ignore[attr-defined]
    try:
        failures = move_containers(Account(url, token), options.policy,
                                   dict(zip(options.names[::2], options.names[1::2])))
    except (Failure, OSError, ValueError, http.client.HTTPException) as failure:
        print(f'lacuna_ec.move: {failure}', file=sys.stderr)
        return 2
    for each in failures:
        print(f'lacuna_ec.move: {each}', file=sys.stderr)
    print('The copy is incomplete. Keep the old containers.' if failures
          else 'Everything that the old containers list has been copied.')
    return 1 if failures else 0


if __name__ == '__main__':
    sys.exit(main())
