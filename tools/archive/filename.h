/*
 * The names of the files in an object's directory, as swift/obj/diskfile.py gives them:
 *
 *	TIME.data		a replica
 *	TIME#INDEX.data		an archive of an upload that was not, or not yet, completed
 *	TIME#INDEX#d.data	an archive of one that was: it is durable
 *	TIME.durable		how releases before 2.11 said the same
 *	TIME[+-DELTA].meta	a POST; with DELTA, it carries the content type as of TIME+DELTA
 *	TIME.ts			a tombstone
 */
#ifndef LACUNA_TOOLS_FILENAME_H
#define LACUNA_TOOLS_FILENAME_H

#include <stdbool.h>
#include <stdint.h>

#define TICKS_PER_SECOND 100000

/* All zeros stands for an unknown time, and comes before any other. */
struct timestamp {
	uint64_t ticks;
	uint64_t offset; /* orders what Swift does to an object of its own accord */
};

struct timestamp_text {
	char text[40];
};

/* In the order in which files of one time take effect: a tombstone outranks the rest. */
enum role {
	ROLE_TOMBSTONE,
	ROLE_DURABLE,
	ROLE_DATA,
	ROLE_META,
};

struct filename {
	enum role role;
	struct timestamp time, type_time;
	int index; /* of an archive, or else -1 */
	bool durable;
};

/* Returns what follows the timestamp, or NULL if the text does not begin with one. */
const char *timestamp_parse(const char *text, struct timestamp *time);
int timestamp_compare(struct timestamp a, struct timestamp b);

/* As Swift spells it. Use it as timestamp_text(time).text within one expression. */
struct timestamp_text timestamp_text(struct timestamp time);

/* False for a name that Swift would ignore, such as that of rsync's temporary files. */
bool filename_parse(const char *name, struct filename *parsed);

#endif
