/*
 * Parity files, which protect files where they lie. Whatever does not succeed has said why.
 *
 * protect is parity_begin() and parity_create(). verify is parity_begin(), parity_load(),
 * parity_survey() and parity_report(), and repair has parity_mend() in place of the last.
 */
#ifndef LACUNA_TOOLS_PARITY_PARITY_H
#define LACUNA_TOOLS_PARITY_PARITY_H

#include "tools/cli/cli.h"

/* clang-format off */
#define MEMORY_OPTION { 0, "memory", "SIZE", "the most memory to use (default 512M)" }
/* clang-format on */

/* A redundancy is in hundredths of a per cent. */
#define PER_CENT 100U
#define MAX_REDUNDANCY 400 /* per cent */

struct parity;

/*
 * For the parity file at a path, which need not exist yet. Looks for --memory. Only a command that
 * writes puts its scratch files in that file's directory. May return NULL.
 */
struct parity *parity_begin(const char *path, const struct arguments *arguments, bool writes);

/* Accepts NULL. */
void parity_end(struct parity *parity);

struct protection {
	char **paths;
	size_t count;
	unsigned redundancy;
	uint32_t block_size; /* 0 to have it chosen */
	bool replace;
};

enum exit_status parity_create(struct parity *parity, const struct protection *protection);

/* Whether a path is that of a plain file with anything of a parity file's header in it. */
bool parity_recognized(const char *path);

/* Checks the parity file itself, and reads its list of files. */
enum exit_status parity_load(struct parity *parity);

/* Checks the protected files, and works out which of them can be repaired. Writes nothing. */
enum exit_status parity_survey(struct parity *parity);

/* Repairs what it can, though changed files only by force, and then reports what is left. */
enum exit_status parity_mend(struct parity *parity, bool force);

/* Prints what is still wrong, and gives the exit status for it. */
enum exit_status parity_report(const struct parity *parity);

#endif
