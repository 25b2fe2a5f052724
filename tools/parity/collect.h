/* Lists what protect was given, by names relative to the parity file's directory. */
#ifndef LACUNA_TOOLS_PARITY_COLLECT_H
#define LACUNA_TOOLS_PARITY_COLLECT_H

#include "tools/parity/fileset.h"
#include "tools/parity/parity.h"

/* Fills in the file set, and gives the mode that suits its parity file. Says why if it fails. */
bool collect_files(struct fileset *fileset, const struct protection *protection,
		   const char *parity_path, mode_t *mode);

#endif
