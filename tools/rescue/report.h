/* What a rescue says about each object, as a line of text or as an element of a JSON array. */
#ifndef LACUNA_TOOLS_REPORT_H
#define LACUNA_TOOLS_REPORT_H

#include "tools/rescue/content.h"

/* One that is all zeros prints text. */
struct report {
	bool as_json;
	uint64_t printed;
};

/* The facts that do not depend on which disks are at hand. NULL means out of memory. */
json_t *report_record(const struct entry *entry, const struct outline *outline);

/* Prints the record, and with it the rest. `path` is NULL unless the object was written. */
enum exit_status report_object(struct report *report, const struct entry *entry, json_t *record,
			       const char *state, const char *path);

/* Closes the array. */
void report_end(const struct report *report);

#endif
