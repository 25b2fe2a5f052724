#include "tools/archive/pickle.h"

#include "tools/files/array.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Named as in Python's pickletools. */
enum opcode {
	MARK = '(',
	EMPTY_TUPLE = ')',
	STOP = '.',
	INT = 'I',
	BININT = 'J',
	BININT1 = 'K',
	BININT2 = 'M',
	NONE = 'N',
	REDUCE = 'R',
	BINSTRING = 'T',
	SHORT_BINSTRING = 'U',
	BINUNICODE = 'X',
	GLOBAL = 'c',
	BINGET = 'h',
	LONG_BINGET = 'j',
	BINPUT = 'q',
	LONG_BINPUT = 'r',
	SETITEM = 's',
	TUPLE = 't',
	SETITEMS = 'u',
	EMPTY_DICT = '}',
	PROTO = 0x80,
	TUPLE2 = 0x86,
	NEWTRUE = 0x88,
	NEWFALSE = 0x89,
	LONG1 = 0x8a,
};

/* Python stores a thousand items at a time. */
#define MAX_DEPTH 2048

/* One string can be stored many times over, so what comes out needs limits of its own. */
#define MAX_ITEMS 4096
#define MAX_COPIED (2 * PICKLE_MAX_SIZE)

/* A value. Only strings have bytes, which lie in the pickle. */
struct item {
	const uint8_t *bytes;
	uint64_t number; /* its sign is not kept */
	uint32_t size;
	bool is_number, is_mark;
	bool widened; /* each byte above 127 is spelt as the two of a UTF-8 character */
};

struct machine {
	const uint8_t *at, *end;
	struct item *stack; /* of MAX_DEPTH */
	size_t depth;
	struct item *memo;
	size_t memo_size;
	struct items *items; /* receives a dictionary; or else */
	char **fields;       /* receives a tuple */
	size_t field_count;
	size_t copied;
	bool starved; /* of memory */
};

static bool take(struct machine *machine, size_t size, const uint8_t **bytes)
{
	if (size > (size_t)(machine->end - machine->at))
		return false;
	*bytes = machine->at;
	machine->at += size;
	return true;
}

static bool take_number(struct machine *machine, size_t size, uint32_t *number)
{
	const uint8_t *bytes;

	if (!take(machine, size, &bytes))
		return false;
	for (*number = 0; size-- > 0;)
		*number = *number << 8 | bytes[size];
	return true;
}

static bool skip_line(struct machine *machine)
{
	const uint8_t *newline = memchr(machine->at, '\n', (size_t)(machine->end - machine->at));

	if (newline)
		machine->at = newline + 1;
	return newline;
}

static bool push(struct machine *machine, struct item item)
{
	if (machine->depth == MAX_DEPTH)
		return false;
	machine->stack[machine->depth++] = item;
	return true;
}

static bool push_string(struct machine *machine, size_t size_size)
{
	struct item item = { 0 };

	return take_number(machine, size_size, &item.size) &&
	       take(machine, item.size, &item.bytes) && push(machine, item);
}

/* Pushes a value that is neither a string nor a number. */
static bool push_other(struct machine *machine)
{
	return push(machine, (struct item){ 0 });
}

static bool push_number(struct machine *machine, size_t size)
{
	struct item item = { .is_number = true };
	const uint8_t *bytes;

	if (!take(machine, size, &bytes))
		return false;
	while (size-- > 0)
		item.number = item.number << 8 | bytes[size];
	return push(machine, item);
}

/* Python 2 writes a number of more than 32 bits as a line of digits. */
static bool push_digits(struct machine *machine)
{
	const char *digits = (const char *)machine->at;

	return skip_line(machine) && *digits >= '0' && *digits <= '9' &&
	       push(machine,
		    (struct item){ .number = strtoull(digits, NULL, 10), .is_number = true });
}

static bool push_global(struct machine *machine)
{
	bool has_module = skip_line(machine);

	return has_module && skip_line(machine) && push_other(machine);
}

static bool remember(struct machine *machine, size_t size)
{
	uint32_t slot;

	if (!take_number(machine, size, &slot) || slot >= machine->memo_size || machine->depth == 0)
		return false;
	machine->memo[slot] = machine->stack[machine->depth - 1];
	return true;
}

static bool recall(struct machine *machine, size_t size)
{
	uint32_t slot;

	return take_number(machine, size, &slot) && slot < machine->memo_size &&
	       push(machine, machine->memo[slot]);
}

/*
 * Python 3 spells a byte string as the call _codecs.encode(text, 'latin1'). So a pair stands for
 * its first member here, and a call for its argument.
 */
static bool combine(struct machine *machine, bool is_call)
{
	if (machine->depth < 2)
		return false;
	machine->depth--;
	if (is_call) {
		machine->stack[machine->depth - 1] = machine->stack[machine->depth];
		machine->stack[machine->depth - 1].widened = true;
	}
	return true;
}

static char *copy_string(const struct item *item)
{
	char *string = malloc(2 * (size_t)item->size + 1);
	size_t length = 0;

	if (!string)
		return NULL;
	for (size_t at = 0; at < item->size; at++) {
		unsigned byte = item->bytes[at];

		if (item->widened && byte > 127 && at + 1 < item->size)
			byte = byte << 6 | (item->bytes[++at] & 0x3f);
		if (byte != 0)
			string[length++] = (char)byte;
		else
			length = (size_t)(stpcpy(string + length, PICKLE_ZERO) - string);
	}
	string[length] = '\0';
	return string;
}

/* Turns the UTF-8 of Latin-1 text into that text, and leaves any other string alone. */
static void narrow(char *string)
{
	for (const char *at = string; *at; at++)
		if ((*at & 0x80) && ((*at & 0xfe) != 0xc2 || (*++at & 0xc0) != 0x80))
			return;

	char *out = string;
	for (const char *at = string; *at; at += *at & 0x80 ? 2 : 1)
		*out++ = (char)(*at & 0x80 ? (at[0] & 3) << 6 | (at[1] & 0x3f) : *at);
	*out = '\0';
}

static bool keep(struct machine *machine, const struct item *key, const struct item *value)
{
	struct items *items = machine->items;

	machine->copied += (size_t)key->size + value->size;
	if (items->count == MAX_ITEMS || machine->copied > MAX_COPIED)
		return false;

	machine->starved = !items_add(items, (struct pair){ copy_string(key), copy_string(value) });
	if (machine->starved)
		return false;

	struct pair *pair = &items->pairs[items->count - 1];

	/* On Python 3, Swift takes a header's bytes for Latin-1 and stores them as UTF-8. */
	if (key->widened && strcmp(pair->key, "name") != 0) {
		narrow(pair->key);
		narrow(pair->value);
	}
	return true;
}

/* Takes the last `count` items off the stack, as keys and values. */
static bool store(struct machine *machine, size_t count)
{
	if (!machine->items || count % 2 != 0 || count >= machine->depth)
		return false;
	machine->depth -= count;
	for (const struct item *pair = machine->stack + machine->depth; count > 0;
	     pair += 2, count -= 2)
		if (pair[0].bytes && pair[1].bytes && !keep(machine, &pair[0], &pair[1]))
			return false;
	return true;
}

/* The number of items above the last mark, or of all if there is none. */
static size_t count_marked(const struct machine *machine)
{
	size_t count = 0;

	while (count < machine->depth && !machine->stack[machine->depth - 1 - count].is_mark)
		count++;
	return count;
}

static bool store_marked(struct machine *machine)
{
	if (!store(machine, count_marked(machine)))
		return false;
	machine->depth--;
	return true;
}

/* Makes the fields of the items above the mark, which then stands for the tuple. */
static bool store_tuple(struct machine *machine)
{
	size_t count = count_marked(machine);
	char **fields = machine->fields;

	if (!fields || count == machine->depth)
		return false;
	machine->fields = NULL;
	machine->depth -= count;
	for (size_t i = 0; i < count && i < machine->field_count && !machine->starved; i++) {
		const struct item *item = &machine->stack[machine->depth + i];
		char digits[24];

		snprintf(digits, sizeof(digits), "%" PRIu64, item->number);
		if (item->bytes || item->is_number) {
			fields[i] = item->bytes ? copy_string(item) : strdup(digits);
			machine->starved = !fields[i];
		}
	}
	return !machine->starved;
}

static bool step(struct machine *machine, uint8_t opcode)
{
	uint32_t number;

	switch (opcode) {
	case PROTO:
		return take_number(machine, 1, &number) && number == 2;
	case MARK:
		return push(machine, (struct item){ .is_mark = true });
	case SHORT_BINSTRING:
		return push_string(machine, 1);
	case BINSTRING:
	case BINUNICODE:
		return push_string(machine, 4);
	case EMPTY_DICT:
	case EMPTY_TUPLE:
	case NONE:
		return push_other(machine);
	case NEWTRUE:
	case NEWFALSE:
		return push(machine,
			    (struct item){ .number = opcode == NEWTRUE, .is_number = true });
	case BININT1:
		return push_number(machine, 1);
	case BININT2:
		return push_number(machine, 2);
	case BININT:
		return push_number(machine, 4);
	case LONG1:
		return take_number(machine, 1, &number) && push_number(machine, number);
	case INT:
		return push_digits(machine);
	case GLOBAL:
		return push_global(machine);
	case BINPUT:
	case LONG_BINPUT:
		return remember(machine, opcode == BINPUT ? 1 : 4);
	case BINGET:
	case LONG_BINGET:
		return recall(machine, opcode == BINGET ? 1 : 4);
	case TUPLE2:
	case REDUCE:
		return combine(machine, opcode == REDUCE);
	case TUPLE:
		return store_tuple(machine);
	case SETITEM:
		return store(machine, 2);
	case SETITEMS:
		return store_marked(machine);
	default:
		return false;
	}
}

static bool run(struct machine *machine)
{
	const uint8_t *opcode;

	while (take(machine, 1, &opcode)) {
		if (*opcode == STOP)
			return machine->at == machine->end && machine->depth == 1;
		if (!step(machine, *opcode))
			break;
	}
	return false;
}

static int load(struct machine *machine, size_t size)
{
	if (size > PICKLE_MAX_SIZE)
		return -EBADMSG;

	/* Slots are numbered as they are used, and using one takes two bytes. */
	machine->memo_size = size / 2 + 1;
	machine->memo = calloc(machine->memo_size, sizeof(*machine->memo));
	if (!machine->memo)
		return -ENOMEM;

	bool valid = run(machine);
	free(machine->memo);
	return valid ? 0 : machine->starved ? -ENOMEM : -EBADMSG;
}

int pickle_load(const uint8_t *pickle, size_t size, struct items *items)
{
	struct item stack[MAX_DEPTH];
	struct machine machine = { pickle, pickle + size, stack, .items = items };

	*items = (struct items){ 0 };

	int rc = load(&machine, size);
	if (rc < 0)
		items_free(items);
	return rc;
}

int pickle_load_tuple(const uint8_t *pickle, size_t size, char *fields[], size_t count)
{
	struct item stack[MAX_DEPTH];
	struct machine machine = { pickle, pickle + size, stack, .fields = fields,
				   .field_count = count };

	memset(fields, 0, count * sizeof(*fields));

	int rc = load(&machine, size);
	return rc == 0 && machine.fields ? -EBADMSG : rc;
}

static void pair_free(struct pair pair)
{
	free(pair.key);
	free(pair.value);
}

bool items_add(struct items *items, struct pair pair)
{
	struct pair *pairs = pair.key && pair.value
				     ? array_extend(items->pairs, items->count, sizeof(pair))
				     : NULL;

	if (!pairs) {
		pair_free(pair);
		return false;
	}
	items->pairs = pairs;
	pairs[items->count++] = pair;
	return true;
}

void items_truncate(struct items *items, size_t count)
{
	while (items->count > count)
		pair_free(items->pairs[--items->count]);
}

void items_remove(struct items *items, const char *prefix)
{
	size_t kept = 0;

	for (size_t i = 0; i < items->count; i++) {
		if (strncasecmp(items->pairs[i].key, prefix, strlen(prefix)) == 0)
			pair_free(items->pairs[i]);
		else
			items->pairs[kept++] = items->pairs[i];
	}
	items->count = kept;
}

void items_free(struct items *items)
{
	items_truncate(items, 0);
	free(items->pairs);
	*items = (struct items){ 0 };
}

const char *items_get(const struct items *items, const char *key)
{
	for (size_t i = items->count; i-- > 0;)
		if (strcasecmp(items->pairs[i].key, key) == 0)
			return items->pairs[i].value;
	return NULL;
}

static uint8_t *put_string(uint8_t *at, const char *string)
{
	size_t size = strnlen(string, UINT8_MAX);

	*at++ = SHORT_BINSTRING;
	*at++ = (uint8_t)size;
	return mempcpy(at, string, size);
}

size_t pickle_set(uint8_t *pickle, size_t size, const char *key, const char *value)
{
	uint8_t *at = put_string(put_string(pickle + size - 1, key), value);

	*at++ = SETITEM;
	*at++ = STOP;
	return (size_t)(at - pickle);
}
