/* Any text as a file name of Swift's, as a reference to an object, and as an object's name. */
#include "tests/fuzz/codec.h"
#include "tools/archive/filename.h"
#include "tools/archive/pickle.h"
#include "tools/rescue/manifest.h"
#include "tools/rescue/naming.h"

#include <stdio.h>

static void check_filename(const char *text)
{
	struct filename name;
	struct timestamp again;

	if (!filename_parse(text, &name))
		return;

	struct timestamp_text spelt = timestamp_text(name.time);
	const char *rest = timestamp_parse(spelt.text, &again);
	insist(rest && !*rest && timestamp_compare(again, name.time) == 0);
}

/* No part of a path may be empty, too long, or lead anywhere but down. */
static void check_path(const char *name, const char *role, size_t limit)
{
	char *path = naming_path(name, role, limit), *rest = path;

	insist(path && strlen(path) <= MAX_PATH_LENGTH);
	for (const char *part; (part = strsep(&rest, "/"));)
		insist(*part && strlen(part) <= limit && strcmp(part, ".") != 0 &&
		       strcmp(part, "..") != 0);
	free(path);
}

static void check_version(const char *text)
{
	char *name;

	insist(asprintf(&name, "/a/%sversions%sc/%s%s%s8299999998.99999", PICKLE_ZERO, PICKLE_ZERO,
			PICKLE_ZERO, text, PICKLE_ZERO) > 0);
	check_path(name, "quarantined", 255);
	check_path(name, NULL, 112);
	free(name);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *text = strndup((const char *)data, size);

	insist(text);
	check_filename(text);
	check_path(text, NULL, 255);
	check_path(text, "quarantined", MIN_NAME_LIMIT);
	check_version(text);
	free(reference_resolve(text, size % 2 ? text : NULL, text, true));
	free(text);
	return 0;
}
