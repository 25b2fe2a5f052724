/* The simulator's files and directories: what each holds now, and what a power cut would leave. */
#ifndef LACUNA_TESTS_SIM_NODE_H
#define LACUNA_TESTS_SIM_NODE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define NODE_NAME_SIZE 96

struct link {
	char name[NODE_NAME_SIZE];
	struct node *node;
};

/* A file's bytes, or a directory's links in order of name. */
struct contents {
	uint8_t *bytes;
	size_t size;
	struct link *links;
	size_t count;
};

struct step {
	enum {
		STEP_WRITE,
		STEP_RESIZE,
		STEP_RELINK
	} type;
	size_t offset, size;
	uint8_t *bytes;
	struct link link;              /* made, unless its node is NULL */
	char unlinked[NODE_NAME_SIZE]; /* removed in the same instant, unless empty */
};

struct node {
	unsigned disk;
	bool directory;
	uint64_t number;
	char name[NODE_NAME_SIZE];
	struct contents now, synced;
	struct step *steps; /* from `synced` to `now` */
	size_t step_count;
	struct node *next;
};

enum survival {
	SURVIVE_NONE,
	SURVIVE_ALL,
	SURVIVE_SOME,
	SURVIVE_KINDS,
};

struct node *node_new(unsigned disk, const char *name, bool directory);
struct node *node_child(const struct node *directory, const char *name);
void node_write(struct node *file, const void *bytes, size_t size, size_t offset);
void node_resize(struct node *file, size_t size);
void node_relink(struct node *directory, const char *unlinked, const char *name, struct node *node);

/* Makes a part of the unsynced steps durable, and forgets the rest. SURVIVE_ALL is a sync. */
void node_settle(struct node *node, enum survival survival, uint64_t *random);

struct node *nodes_all(void);
void nodes_free(void);

#endif
