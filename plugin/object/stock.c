#include "plugin/object/stock.h"

#include "plugin/common/pages.h"

#include <stdlib.h>

/* A cache line. The first of a slab holds its link. */
#define LINE 64

struct stock_link {
	struct stock_link *next;
};

static void push(struct stock_link **list, void *memory)
{
	struct stock_link *link = memory;

	link->next = *list;
	*list = link;
}

static void *pop(struct stock_link **list)
{
	struct stock_link *link = *list;

	if (link)
		*list = link->next;
	return link;
}

static void grow(struct stock *stock)
{
	size_t each = round_up(stock->size, LINE);
	bool is_huge = stock->held >= HUGE_PAGE / 4 && each <= HUGE_PAGE / 8;
	size_t size = is_huge ? HUGE_PAGE : LINE + each;
	uint8_t *slab = with_huge_pages(aligned_alloc(is_huge ? HUGE_PAGE : LINE, size), size);

	if (!slab)
		return;
	stock->held += size;
	push(&stock->slabs, slab);
	for (size_t at = LINE; at + each <= size; at += each)
		push(&stock->unused, slab + at);
}

void *stock_take(struct stock *stock)
{
	if (!stock->unused)
		grow(stock);
	return pop(&stock->unused);
}

void stock_put_back(struct stock *stock, void *buffer)
{
	if (buffer)
		push(&stock->unused, buffer);
}

void stock_release(struct stock *stock)
{
	while (stock->slabs)
		free(pop(&stock->slabs));
}
