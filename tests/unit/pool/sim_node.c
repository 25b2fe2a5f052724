#include "tests/unit/pool/sim_node.h"

#include "tests/unit/unit.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SECTOR 512

static struct node *nodes;
static uint64_t last_number;

/* This runs on the pool's threads, which cannot fail a test. */
static void *grow(void *memory, size_t size)
{
	memory = realloc(memory, size + 1);
	if (!memory)
		abort();
	return memory;
}

struct node *node_new(unsigned disk, const char *name, bool directory)
{
	struct node *node = grow(NULL, sizeof(*node));

	*node = (struct node){
		.disk = disk, .directory = directory, .number = ++last_number, .next = nodes
	};
	snprintf(node->name, sizeof(node->name), "%s", name);
	return nodes = node;
}

struct node *node_child(const struct node *directory, const char *name)
{
	for (size_t i = 0; i < directory->now.count; i++)
		if (strcmp(directory->now.links[i].name, name) == 0)
			return directory->now.links[i].node;
	return NULL;
}

static void resize(struct contents *contents, size_t size)
{
	contents->bytes = grow(contents->bytes, size);
	if (size > contents->size)
		memset(contents->bytes + contents->size, 0, size - contents->size);
	contents->size = size;
}

static int by_name(const void *a, const void *b)
{
	return strcmp(((const struct link *)a)->name, ((const struct link *)b)->name);
}

static void relink(struct contents *contents, const struct step *step)
{
	size_t kept = 0;

	contents->links = grow(contents->links, (contents->count + 1) * sizeof(struct link));
	for (size_t i = 0; i < contents->count; i++)
		if (strcmp(contents->links[i].name, step->unlinked) != 0 &&
		    strcmp(contents->links[i].name, step->link.name) != 0)
			contents->links[kept++] = contents->links[i];
	if (step->link.node)
		contents->links[kept++] = step->link;
	contents->count = kept;
	qsort(contents->links, kept, sizeof(struct link), by_name);
}

static void apply(struct contents *contents, const struct step *step)
{
	if (step->type == STEP_RELINK)
		relink(contents, step);
	else if (step->type == STEP_RESIZE || step->offset + step->size > contents->size)
		resize(contents, step->offset + step->size);
	if (step->type == STEP_WRITE)
		memcpy(contents->bytes + step->offset, step->bytes, step->size);
}

/* The file may have grown to hold the write although none of its sectors arrived. */
static void apply_torn(struct contents *contents, const struct step *step, uint64_t *random)
{
	uint64_t odds = 2 + unit_below(random, 16);

	if (unit_below(random, 2) && step->offset + step->size > contents->size)
		resize(contents, step->offset + step->size);
	for (size_t at = 0; at < step->size; at += SECTOR) {
		struct step sector = { .type = STEP_WRITE,
				       .offset = step->offset + at,
				       .bytes = step->bytes + at,
				       .size = step->size - at < SECTOR ? step->size - at
									: SECTOR };

		if (unit_below(random, 4 * odds) == 0)
			unit_fill(random, sector.bytes, sector.size);
		if (unit_below(random, odds) != 0)
			apply(contents, &sector);
	}
}

static void take_step(struct node *node, struct step step)
{
	node->steps = grow(node->steps, (node->step_count + 1) * sizeof(step));
	node->steps[node->step_count++] = step;
	apply(&node->now, &step);
}

void node_write(struct node *file, const void *bytes, size_t size, size_t offset)
{
	if (size > 0)
		take_step(file, (struct step){ .type = STEP_WRITE,
					       .offset = offset,
					       .size = size,
					       .bytes = memcpy(grow(NULL, size), bytes, size) });
}

void node_resize(struct node *file, size_t size)
{
	take_step(file, (struct step){ .type = STEP_RESIZE, .size = size });
}

void node_relink(struct node *directory, const char *unlinked, const char *name, struct node *node)
{
	struct step step = { .type = STEP_RELINK, .link.node = node };

	snprintf(step.unlinked, sizeof(step.unlinked), "%s", unlinked);
	snprintf(step.link.name, sizeof(step.link.name), "%s", name);
	take_step(directory, step);
}

static void copy(struct contents *to, const struct contents *from)
{
	to->bytes = grow(to->bytes, from->size);
	to->links = grow(to->links, from->count * sizeof(struct link));
	to->size = from->size;
	to->count = from->count;
	if (from->size)
		memcpy(to->bytes, from->bytes, from->size);
	if (from->count)
		memcpy(to->links, from->links, from->count * sizeof(struct link));
}

static void shuffle(struct step *steps, size_t count, uint64_t *random)
{
	for (size_t i = count; i > 1; i--) {
		size_t j = unit_below(random, i);
		struct step moved = steps[i - 1];

		steps[i - 1] = steps[j];
		steps[j] = moved;
	}
}

void node_settle(struct node *node, enum survival survival, uint64_t *random)
{
	if (node->step_count == 0)
		return;
	if (survival == SURVIVE_SOME && !node->directory)
		shuffle(node->steps, node->step_count, random);

	for (struct step *step = node->steps; step < node->steps + node->step_count; step++) {
		uint64_t fate = survival == SURVIVE_SOME ? unit_below(random, 3) : survival;

		if (fate == SURVIVE_SOME && step->type == STEP_WRITE)
			apply_torn(&node->synced, step, random);
		else if (fate != SURVIVE_NONE)
			apply(&node->synced, step);
		free(step->bytes);
	}
	node->step_count = 0;
	if (survival != SURVIVE_ALL)
		copy(&node->now, &node->synced);
}

struct node *nodes_all(void)
{
	return nodes;
}

void nodes_free(void)
{
	for (struct node *node = nodes, *next; node; node = next) {
		next = node->next;
		for (size_t i = 0; i < node->step_count; i++)
			free(node->steps[i].bytes);
		free(node->steps);
		free(node->now.bytes);
		free(node->now.links);
		free(node->synced.bytes);
		free(node->synced.links);
		free(node);
	}
	nodes = NULL;
}
