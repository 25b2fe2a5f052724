#ifndef LACUNA_TOOLS_CONTAINER_INTERNAL_H
#define LACUNA_TOOLS_CONTAINER_INTERNAL_H

#include <sqlite3.h>

/* Opens the file behind a descriptor for reading. Returns SQLite's code; close *db in any case. */
int open_descriptor(int fd, sqlite3 **db);

#endif
