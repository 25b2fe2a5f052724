/* Judges fragments as sets: whether each file or object that they are of can still be had. */
#ifndef LACUNA_TOOLS_SETS_H
#define LACUNA_TOOLS_SETS_H

#include "tools/cli/cli.h"

struct verdict {
	const char *id;   /* what --choose takes for the set; NULL if no header gives it */
	const char *path; /* of one of its fragments */
	unsigned k, m;
	unsigned intact;         /* different fragments */
	enum exit_status status; /* EXIT_WELL, EXIT_DAMAGE or EXIT_LOST */
};

struct judging {
	const struct arguments *arguments; /* its operands are the inputs */
	bool known_intact; /* each input has been checked, so they are only counted */

	/* Is told of each set. Returns false, having said why, to fail. */
	bool (*tell)(const struct verdict *verdict, void *context);
	void *context;
};

/* Returns the worst status of any set. Says what damage it meets, and why it fails. */
enum exit_status sets_judge(const struct judging *judging);

/* Prints a verdict as a line. It can serve as `tell`, and ignores the context. */
bool verdict_print(const struct verdict *verdict, void *context);

#endif
