/*
 * The file that makes a directory a member. A copy stands in for it if it is damaged, but not if it
 * is missing: a directory without a label is no member.
 */
#ifndef LACUNA_MEMBER_LABEL_H
#define LACUNA_MEMBER_LABEL_H

#include "fusefs/member/disk.h"

#define LABEL_NAME "lacuna.label"
#define LABEL_COPY_NAME "lacuna.label-copy"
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

void label_encode(const struct label *label, uint8_t bytes[LABEL_SIZE]);

/* As label_parse(), from whichever copy will do; or -ENOENT without a label, or another -errno. */
int label_read(const struct disk *disk, int directory, struct label *label);

/* 0 if the device gives the label and its copy intact, -ENOENT if it lacks a copy, or -EBADMSG. */
int label_check(const struct disk *disk, int directory);

/* What a result of label_read() says of the directory, as in "DIR has no label". */
const char *label_problem(int rc);

/* The same, but looks at a directory that has no label for signs that its disk is not mounted. */
const char *label_absence(const struct disk *disk, const char *path, int rc);

/* Labels a directory, durably, and makes the subdirectories of a member. */
int label_write(const struct disk *disk, int directory, const struct label *label);

/* Makes whatever of that a member lacks, or has damaged. */
int label_restore(const struct disk *disk, int directory, const struct label *label);

/* Deletes all that makes a directory a member, the label last. */
int label_erase(const struct disk *disk, int directory);

#endif
