"""Parity files as docs/parity-format.md specifies them, with no code of the product's."""
import ctypes
import functools
import stat
import struct
from fractions import Fraction

XXH3 = ctypes.CDLL('libxxhash.so.0').XXH3_64bits_withSeed
XXH3.restype, XXH3.argtypes = ctypes.c_uint64, (ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64)
MASK = (1 << 64) - 1


def checksum(data, seed=0):
    return XXH3(bytes(data), len(data), seed)


def rolling_sum(piece):
    words = struct.unpack_from(f'<{len(piece) // 8}Q', piece)
    weighted = sum(word * (len(words) - at) for at, word in enumerate(words))
    return (weighted * 0x9e3779b97f4a7c15 & MASK) >> 32


@functools.cache
def field():
    powers = [1]
    for _ in range(65534):
        powers.append(powers[-1] << 1 ^ (0x1100b if powers[-1] & 0x8000 else 0))
    return powers, {power: exponent for exponent, power in enumerate(powers)}


def repair_block(sources, esi):
    """The value at a^esi of the polynomial that has source i at a^i, by Lagrange's formula."""
    power, log = field()
    words = [0] * (len(sources[0]) // 2)
    for i, source in enumerate(sources):
        weight = sum(log[power[esi] ^ power[t]] - log[power[i] ^ power[t]]
                     for t in range(len(sources)) if t != i)
        for at, (word,) in enumerate(struct.iter_unpack('>H', source)):
            words[at] ^= word and power[(log[word] + weight) % 65535]
    return struct.pack(f'>{len(words)}H', *words)


class Coding:
    def __init__(self, groups, size, k, n):
        self.groups, self.size, self.k, self.n = groups, size, k, n

    @classmethod
    def doubling(cls, data, groups, size):
        k = max(1, -(-len(data) // (groups * size)))
        return cls(groups, size, k, 2 * k)

    def __bytes__(self):
        return (struct.pack('>QIBB', self.groups, self.size, 64, 4) +
                (self.k * self.size).to_bytes(6, 'big') +
                struct.pack('>BBHHH', 16, 1, self.size, self.k, self.n))

    def blocks(self, data):
        data = data.ljust(self.groups * self.k * self.size, b'\0')
        sources = [data[at:at + self.size] for at in range(0, len(data), self.size)]
        return sources, [repair_block(sources[group::self.groups], esi)
                         for esi in range(self.k, self.n) for group in range(self.groups)]


def varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def series_of(entries, size):
    """Each entry is a name, a mode, an mtime in nanoseconds, and the contents or the target."""
    stream = sums = listing = last_name = b''
    last_seconds = 0
    for name, mode, time, data in entries:
        shared = next(at for at, pair in enumerate(zip(name + b'\0', last_name + b'\1'))
                      if pair[0] != pair[1])
        seconds, nanoseconds = divmod(time, 10 ** 9)
        step = seconds - last_seconds
        listing += (varint(shared) + varint(len(name) - shared) + name[shared:] + varint(mode) +
                    varint(2 * step if step >= 0 else -2 * step - 1) + varint(nanoseconds))
        last_name, last_seconds = name, seconds
        if not stat.S_ISDIR(mode):
            listing += varint(len(data)) + data * stat.S_ISLNK(mode)
        if stat.S_ISREG(mode):
            stream += bytes(-len(stream) % size if len(data) >= 16 * size else 0) + data
            for piece in (data[at:at + size] for at in range(0, len(data), size)):
                sums += struct.pack('>QI', checksum(piece), rolling_sum(piece))
    return listing, sums, stream


def write(entries, like=None, groups=1, version=1):
    """Makes the choices of the parity file `like`, or else has small blocks and 100% of parity."""
    chosen = [like and Coding(*struct.unpack_from('>QI12xHH', like, at)) for at in (36, 64, 92)]
    listing, sums, stream = series_of(entries, chosen[2].size if like else 64)
    stream_coding = chosen[2] or Coding.doubling(stream, groups, 64)
    sums_coding = chosen[1] or Coding.doubling(sums, groups, 72)
    sums_blocks = sums_coding.blocks(sums)
    listing = b''.join(struct.pack('>Q', checksum(block)) for block in sums_blocks[0]) + listing
    list_coding = chosen[0] or Coding.doubling(listing, groups, 64)

    header = (b'LACUNAPF' + struct.pack('>HH16sQ', version, 2, (like or b'')[12:28], len(listing)) +
              bytes(list_coding) + bytes(sums_coding) + bytes(stream_coding))
    seed = checksum(header)
    header += struct.pack('>Q', seed)

    records = []
    for strand, blocks in enumerate([sum(list_coding.blocks(listing), []), *sums_blocks,
                                     stream_coding.blocks(stream)[1]]):
        for rank, block in enumerate(blocks):
            record = b'LPFR' + struct.pack('>Q', len(records)) + block
            record += struct.pack('>Q', checksum(record, seed))
            records.append((Fraction(rank, len(blocks)), strand, header * (strand == 0) + record))
    return b''.join(record for *_, record in sorted(records))
