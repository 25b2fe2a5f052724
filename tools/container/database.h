/*
 * Reads one copy of a container's database, as swift/container/backend.py writes it.
 *
 * The file is untrusted. It is never written or locked, none of its views, triggers or virtual
 * tables is run, and the work on it is bounded by its size. SQLite keeps no checksums, but Swift
 * keeps one of all rows' names and times, and a copy whose rows do not match that is refused whole.
 *
 * Errors are -EBADMSG for a file that is damaged or is no such database, and -ENOMEM. Threads may
 * read different databases at once.
 */
#ifndef LACUNA_TOOLS_CONTAINER_DATABASE_H
#define LACUNA_TOOLS_CONTAINER_DATABASE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Swift's reserved names hold zero bytes, so texts have a size. A terminator follows them too. */
struct column {
	const char *text;
	size_t size;
};

struct container_row {
	struct column name;
	const char *created_at; /* the times of the data, the content type and the metadata */
	const char *content_type;
	int64_t size;
	bool deleted;
};

/* Called in this order. One that returns other than 0 ends the reading, which returns that. */
struct container_visitor {
	int (*container)(void *context, struct column account, struct column container,
			 struct column metadata_json);
	int (*shard)(void *context, struct column path); /* ACCOUNT/CONTAINER; may be its own */
	int (*row)(void *context, const struct container_row *row);
};

int container_database_read(int fd, const struct container_visitor *visitor, void *context);

#endif
