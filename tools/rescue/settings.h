/* Reads a configuration file that the operator has named. */
#ifndef LACUNA_TOOLS_SETTINGS_H
#define LACUNA_TOOLS_SETTINGS_H

#include "plugin/backend/conf.h"
#include "tools/cli/cli.h"

/* As conf_read(), but refuses a bad line, and says why if it fails. */
enum exit_status settings_read(struct conf *conf, const char *path);

#endif
