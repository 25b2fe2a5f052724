#include "tools/rescue/settings.h"

#include <errno.h>
#include <string.h>

enum exit_status settings_read(struct conf *conf, const char *path)
{
	int rc = conf_read(conf, path);

	if (rc == -EBADMSG)
		return cli_fail(
			"%s: it is no configuration file: it is not text, or has 1 MiB or more",
			path);
	if (rc < 0)
		return cli_fail("%s: cannot read it: %s", path, strerror(-rc));
	if (conf->bad_line)
		return cli_fail("%s: line %u is neither a [section] nor a NAME = VALUE in one",
				path, conf->bad_line);
	return EXIT_WELL;
}
