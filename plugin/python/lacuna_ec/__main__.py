"""Check that this node can serve a Swift policy. Every node must print the same fingerprint."""
import argparse
import hashlib
import importlib.metadata
import sys

from lacuna_ec.header import HEADER_SIZE


def verdict(ec_type: str, k: int, m: int) -> str:
    """Code a fixed segment as Swift would, lose m fragments, and get them back."""
    interface = importlib.import_module('pyeclib.ec_iface')
    ours = importlib.import_module('lacuna_ec.driver')  # raises what the hook keeps quiet about
    if 'lacuna_rs' not in interface.VALID_EC_TYPES:
        raise RuntimeError('lacuna_ec.pth has not run; it must be in a site directory of '
                           f'{sys.executable}')
    if not importlib.metadata.distribution('lacuna-ec').entry_points:
        raise RuntimeError('lacuna_ec.egg-info is incomplete, so Swift cannot find checked.fs')

    driver = interface.ECDriver(ec_type=ec_type, k=k, m=m)
    segment = hashlib.shake_128(b'lacuna').digest(1 << 20)
    fragments = driver.encode(segment)
    if (driver.decode(fragments[m:]) != segment
            or driver.reconstruct(fragments[m:], list(range(m))) != fragments[:m]):
        raise RuntimeError('the fragments do not decode; keep this node out of the cluster')
    # The header records liberasurecode's release, which may differ between nodes.
    digest = hashlib.sha256(b''.join(each[HEADER_SIZE:] for each in fragments)).hexdigest()
    line = f'{ec_type} {k}+{m} works, fingerprint {digest[:16]}'
    if ec_type.startswith('lacuna_'):
        return line
    served = isinstance(driver.ec_lib_reference, ours.Driver)
    return f'{line}, served by {"Lacuna" if served else "the stock backend"}'


def main() -> int:
    parser = argparse.ArgumentParser(prog='python3 -m lacuna_ec', description=__doc__)
    parser.add_argument('ec_type', nargs='?', default='lacuna_rs')
    parser.add_argument('k', nargs='?', type=int, default=10)
    parser.add_argument('m', nargs='?', type=int, default=4)
    policy = parser.parse_args()
    try:
        result = verdict(policy.ec_type, policy.k, policy.m)
    except Exception as error:
        print(f'lacuna_ec: {error}', file=sys.stderr)
        return 2
    print(result)
    return 0


if __name__ == '__main__':
    sys.exit(main())
