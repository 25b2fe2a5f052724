/*
 * The bytes that a GET of an object would have given: its own, or those of what it refers to.
 *
 * EXIT_LOST is about the one object, and EXIT_ERROR means that the rescue cannot go on. Either has
 * been explained.
 */
#ifndef LACUNA_TOOLS_CONTENT_H
#define LACUNA_TOOLS_CONTENT_H

#include "tools/files/reader.h"
#include "tools/rescue/inventory.h"

struct rescue {
	const struct arguments *arguments;
	struct inventory inventory;
	const char *work; /* what the progress bar calls it */
	uint64_t done;    /* bytes, for that */
	time_t now;       /* by which objects have expired */

	/* Why the object in hand could not be built, when that gave EXIT_LOST. */
	enum obstacle {
		OBSTACLE_LOSS,
		OBSTACLE_CIPHERTEXT, /* it leads to an object that cannot be decrypted */
		OBSTACLE_DANGLING,   /* it leads nowhere, and Swift could not serve it either */
	} obstacle;
};

/* What can be told of an object without reading any payload. */
struct outline {
	bool sized;
	uint64_t size;
	char etag[MD5_DIGEST_STRING_LENGTH]; /* as Swift would give it; empty if that is unknown */
	uint64_t segments;                   /* of a dynamic large object */
	bool unlisted;     /* it is one, and no database says which its segments are */
	const char *gap;   /* why such an object seems to lack a segment, or NULL */
	const char *doubt; /* why its segments may not be those that Swift would take, or NULL */
};

bool entry_expired(const struct rescue *rescue, const struct entry *entry);

/* EXIT_LOST means that too little is there, even if none of it is damaged. */
enum exit_status content_outline(struct rescue *rescue, const struct entry *entry,
				 struct outline *outline);

/* Appends it to a file, and checks it against every ETag. Without a key, ciphertext is written. */
enum exit_status content_write(struct rescue *rescue, const struct entry *entry,
			       struct output *output);

/* Reads all of its own files, marks those that are wrong, and follows no reference. */
enum exit_status content_check(struct rescue *rescue, const struct entry *entry,
			       struct outline *outline);

/*
 * Appends the bytes from `from` up to `to`, or to the end if that is 0, of what is stored. Without
 * an output, it checks every file instead.
 */
enum exit_status stored_write(struct rescue *rescue, const struct entry *entry, uint64_t from,
			      uint64_t to, struct output *output);

/* Says that the inventory failed with this negative errno value. */
enum exit_status rescue_fail(int rc);

#endif
