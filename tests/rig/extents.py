"""Where on its device a byte of a file lies."""
import fcntl
import struct

FS_IOC_FIEMAP, FIEMAP_FLAG_SYNC = 0xC020660B, 1
FIEMAP = struct.Struct('=QQIII4x')  # start, length, flags, extents found, room for extents
FIEMAP_EXTENT = struct.Struct('=QQQ16xI12x')  # offset in the file, address, length, flags
NOT_PLAIN = 0x2 | 0x8 | 0x200 | 0x800  # unknown, encoded, inline or unwritten

BTRFS_IOC_TREE_SEARCH = 0xD0009411
CHUNK_TREE, FIRST_CHUNK_TREE, CHUNK_ITEM = 3, 256, 228
SEARCH_KEY = struct.Struct('=7Q3I36x')  # tree; ranges of object, offset, transaction, type; count
SEARCH_HEADER = struct.Struct('=16xQ4xI')  # the key's offset, and the item's length
CHUNK = struct.Struct('<Q36xH2x8xQ')  # length, stripes, and where the first stripe starts
ANY = (1 << 64) - 1


def address(file, offset):
    """What FIEMAP says: an offset on the device, except on btrfs."""
    buffer = bytearray(FIEMAP.pack(offset, 1, FIEMAP_FLAG_SYNC, 0, 1) + bytes(FIEMAP_EXTENT.size))
    fcntl.ioctl(file, FS_IOC_FIEMAP, buffer)
    start, physical, length, flags = FIEMAP_EXTENT.unpack_from(buffer, FIEMAP.size)
    if not start <= offset < start + length or flags & NOT_PLAIN:
        raise LookupError(f'byte {offset} of {file.name} has no sector of its own: it is in a '
                          'hole, unwritten, compressed or inline (btrfs has max_inline=0)')
    return physical + offset - start


def btrfs_chunks(file):
    """Each chunk's address, length, number of stripes, and offset on the device."""
    start = 0
    while True:
        key = SEARCH_KEY.pack(CHUNK_TREE, FIRST_CHUNK_TREE, FIRST_CHUNK_TREE, start, ANY, 0, ANY,
                              CHUNK_ITEM, CHUNK_ITEM, 1)
        buffer = bytearray(key.ljust(4096, b'\0'))
        fcntl.ioctl(file, BTRFS_IOC_TREE_SEARCH, buffer)
        if SEARCH_KEY.unpack_from(buffer)[-1] == 0:
            return
        start, _ = SEARCH_HEADER.unpack_from(buffer, SEARCH_KEY.size)
        yield start, *CHUNK.unpack_from(buffer, SEARCH_KEY.size + SEARCH_HEADER.size)
        start += 1


def locate(path, offset, filesystem):
    with open(path, 'rb', buffering=0) as file:
        found = address(file, offset)
        if filesystem != 'btrfs':
            return found
        # btrfs has an address space of its own, which its chunk tree maps to devices.
        for start, length, stripes, physical in btrfs_chunks(file):
            if start <= found < start + length and stripes == 1:
                return physical + found - start
    raise LookupError(f'byte {offset} of {path} is not in a chunk of one stripe')
