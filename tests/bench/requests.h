/*
 * Requests whose cost must not grow with the tree around them. Each function builds what it needs
 * under the root of an open pool, in proportion to `size`, and ends the process on any error.
 */
#ifndef LACUNA_TESTS_REQUESTS_H
#define LACUNA_TESTS_REQUESTS_H

#include "fusefs/fs/fs.h"
#include "fusefs/pool/pool.h"

/* Microseconds for each of so many xattrs on one file; the median of several files. */
double requests_set_xattrs(struct fs *fs, unsigned size);

/* Median microseconds for a 100-byte write to a file that is so deep, and has as many links. */
struct write_costs {
	double one_policy, second_policy;
};

struct write_costs requests_write(struct pool *pool, struct fs *fs, unsigned size);

/*
 * The same for a write into a preallocated file, in a new pool in the working directory. It has
 * `members`, and so many directories, each with another policy and a preallocated file.
 */
double requests_write_among(unsigned members, unsigned directories);

/* Median microseconds to find that nothing needs compacting, once every segment is a tenth dead. */
double requests_choose_compaction(struct pool *pool);

/* Makes so many clones of a file and a snapshot of them, calls `begin`, and moves their bytes. */
void requests_move_clones(struct pool *pool, struct fs *fs, unsigned size,
			  void (*begin)(void *context), void *context);

/* Two snapshots of a directory of ten files: before it had `size` more, and after they went. */
struct old_directories {
	int64_t before, after;
};

struct old_directories requests_make_old_directories(struct pool *pool, struct fs *fs,
						     unsigned size);

/* Median microseconds to list one of them. */
double requests_list(struct fs *fs, int64_t directory);

#endif
