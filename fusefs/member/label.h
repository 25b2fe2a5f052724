/* The file that makes a directory a member. It is written once and never changed. */
#ifndef LACUNA_MEMBER_LABEL_H
#define LACUNA_MEMBER_LABEL_H

#include "fusefs/member/disk.h"

#define LABEL_NAME "lacuna.label"
#define LABEL_VERSION 1
#define LABEL_SIZE 56

/* What else a member holds. */
#define DATA_DIRECTORY "lacuna.data"
#define JOURNAL_DIRECTORY "lacuna.journal"
#define BALLAST_NAME "lacuna.reserve"

struct label {
	uint8_t pool[16];
	uint8_t member[16];
};

/* Returns 0, -ENOMSG if it is no label, -EBADMSG if damaged, or -EPROTONOSUPPORT. */
int label_parse(const uint8_t *bytes, size_t size, struct label *label);

/* As label_parse(), or -ENOENT if the directory has no label, or another -errno. */
int label_read(const struct disk *disk, int directory, struct label *label);

/* What a result of label_read() says of the directory, as in "DIR has no label". */
const char *label_problem(int rc);

/* Labels a directory, durably, and makes the subdirectories of a member. */
int label_write(const struct disk *disk, int directory, const struct label *label);

/* Makes whichever of those subdirectories a labelled directory lacks. */
int label_furnish(const struct disk *disk, int directory);

/* Deletes all that makes a directory a member, the label last. */
int label_erase(const struct disk *disk, int directory);

#endif
