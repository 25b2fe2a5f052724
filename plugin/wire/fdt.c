/*
 * The OTI as attributes of a FLUTE File Delivery Table (RFC 6726). Numbers are decimal. What is
 * particular to a scheme is a few bytes in Base64:
 *
 *     ID 2     m (8 bits), G (8); 0 stands for the default       RFC 5510 section 4.2.4.2
 *     LDPC     seed (32), N1 - 3 (3), G (5)                      RFC 5170 section 4.2.4.2
 *     RLNC     m (8), G (8), seed (32)                           our own
 */
#include "plugin/common/bytes.h"
#include "plugin/ldpc/matrix.h"
#include "plugin/wire/scheme.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum key {
	ID,
	INSTANCE,
	L,
	E,
	B,
	MAX_N,
	DRAFT_G,
	DRAFT_SEED,
	SPECIFIC,
	CONTENT_LENGTH,
	CONTENT_ENCODING,
	KEYS
};

/* The first name of a key is the one that we write. */
static const struct name {
	enum key key;
	const char *name;
	const char *missing, *malformed, *repeated;
} names[] = {
#define NAME(key, name)                                                                            \
	{                                                                                          \
		key, name, "the FDT has no " name,                                                 \
			"the FDT's " name " is not a decimal number within its range",             \
			"the FDT has two different values for " name                               \
	}
	NAME(ID, "FEC-OTI-FEC-Encoding-ID"),
	NAME(INSTANCE, "FEC-OTI-FEC-Instance-ID"),
	NAME(L, "Transfer-Length"),
	NAME(E, "FEC-OTI-Encoding-Symbol-Length"),
	NAME(B, "FEC-OTI-Maximum-Source-Block-Length"),
	NAME(MAX_N, "FEC-OTI-Max-Number-of-Encoding-Symbols"),
	NAME(DRAFT_G, "FEC-OTI-Number-Encoding-Symbols-per-Group"),
	NAME(DRAFT_SEED, "FEC-OTI-PRNG-seed"),
	NAME(SPECIFIC, "FEC-OTI-Scheme-Specific-Info"),
	NAME(CONTENT_LENGTH, "Content-Length"),
	NAME(CONTENT_ENCODING, "Content-Encoding"),
	NAME(L, "FEC-OTI-Transfer-Length"),
	NAME(L, "FEC-OTI-Transfer-length"),
#undef NAME
};

static const char base64[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
static const char spaces[] = " \t\r\n";

/* In bytes. */
static unsigned specific_size(unsigned id)
{
	if (scheme_is_ldpc(id))
		return 5;
	if (id == LACUNA_ID_RLNC)
		return 6;
	return id == LACUNA_ID_RS ? 2 : 0;
}

static uint64_t pack_specific(const struct lacuna_oti *oti)
{
	uint64_t field_and_group = oti->field_bits << 8 | oti->group_size;

	if (scheme_is_ldpc(oti->encoding_id))
		return (uint64_t)oti->seed << 8 | (oti->n1 - LDPC_MIN_N1) << 5 | oti->group_size;
	return oti->encoding_id == LACUNA_ID_RLNC ? field_and_group << 32 | oti->seed
						  : field_and_group;
}

static void unpack_specific(struct lacuna_oti *oti, uint64_t value)
{
	if (scheme_is_ldpc(oti->encoding_id)) {
		oti->seed = value >> 8;
		oti->n1 = LDPC_MIN_N1 + (value >> 5 & 7);
		oti->group_size = value & 31;
		return;
	}
	if (oti->encoding_id == LACUNA_ID_RLNC) {
		oti->seed = (uint32_t)value;
		value >>= 32;
	}
	if (value >> 8)
		oti->field_bits = value >> 8;
	if (value & 0xff)
		oti->group_size = value & 0xff;
}

static char *add_attribute(struct lacuna_fdt *fdt, enum key key)
{
	char *text = fdt->text[fdt->count];

	fdt->attributes[fdt->count++] = (struct lacuna_fdt_attribute){ names[key].name, text };
	return text;
}

static void add_number(struct lacuna_fdt *fdt, enum key key, uint64_t value)
{
	snprintf(add_attribute(fdt, key), sizeof(fdt->text[0]), "%" PRIu64, value);
}

static void write_base64(char *text, uint64_t value, unsigned size)
{
	unsigned digits = div_up(8 * size, 6), at = 0;

	value <<= 6 * digits - 8 * size;
	for (; at < digits; at++)
		text[at] = base64[value >> 6 * (digits - 1 - at) & 63];
	while (at % 4)
		text[at++] = '=';
	text[at] = '\0';
}

int lacuna_oti_write_fdt(const struct lacuna_oti *oti, struct lacuna_fdt *fdt)
{
	unsigned size = specific_size(oti->encoding_id);

	if (lacuna_oti_refusal(oti) || scheme_is_norm(oti->encoding_id))
		return -EINVAL;
	fdt->count = 0;
	add_number(fdt, ID, oti->encoding_id);
	if (oti->encoding_id == LACUNA_ID_RS_SMALL_BLOCK)
		add_number(fdt, INSTANCE, 0);
	add_number(fdt, L, oti->length);
	add_number(fdt, E, oti->symbol_size);
	add_number(fdt, B, oti->max_k);
	add_number(fdt, MAX_N, oti->max_n);
	if (size > 0)
		write_base64(add_attribute(fdt, SPECIFIC), pack_specific(oti), size);
	return 0;
}

/* XML Schema allows a plus sign, and white space around a number. */
static bool parse_number(const char *text, uint64_t most, uint64_t *value)
{
	text += strspn(text, spaces);
	text += *text == '+';

	size_t digits = strspn(text, "0123456789");
	*value = 0;
	for (size_t i = 0; i < digits && *value <= most; i++)
		*value = *value * 10 + (uint64_t)(text[i] - '0');
	text += digits;
	return digits > 0 && *value <= most && text[strspn(text, spaces)] == '\0';
}

/* Exactly `size` bytes, in the one form that XML Schema allows, white space apart. */
static bool parse_base64(const char *text, unsigned size, uint64_t *value)
{
	unsigned digits = div_up(8 * size, 6), unused = 6 * digits - 8 * size;

	*value = 0;
	for (unsigned at = 0; at < round_up(digits, 4); at++, text++) {
		text += strspn(text, spaces);

		const char *digit = *text ? strchr(base64, *text) : NULL;
		if (at < digits ? !digit : *text != '=')
			return false;
		if (at < digits)
			*value = *value << 6 | (uint64_t)(digit - base64);
	}

	bool padded_with_zeros = *value % (1U << unused) == 0;
	*value >>= unused;
	return padded_with_zeros && text[strspn(text, spaces)] == '\0';
}

#define MOST_LENGTH (1ULL << 48)

static bool same_value(enum key key, const char *one, const char *other)
{
	uint64_t first, second;

	if (strcmp(one, other) == 0)
		return true;
	return key != SPECIFIC && parse_number(one, MOST_LENGTH, &first) &&
	       parse_number(other, MOST_LENGTH, &second) && first == second;
}

/* The attributes, by key. */
struct texts {
	const char *of[KEYS];
	bool differ[KEYS]; /* the key came with two values */
};

static void collect(const struct lacuna_fdt_attribute attributes[], size_t count,
		    struct texts *texts)
{
	for (size_t i = 0; i < count; i++) {
		for (const struct name *name = names; name < names + ARRAY_SIZE(names); name++) {
			const char **text = &texts->of[name->key];

			if (strcmp(attributes[i].name, name->name) != 0)
				continue;
			if (*text && !same_value(name->key, *text, attributes[i].value))
				texts->differ[name->key] = true;
			*text = attributes[i].value;
		}
	}
}

/* These return NULL, or why the attributes will not do. An absent number keeps its value. */
static const char *read_number(const struct texts *texts, enum key key, uint64_t *value)
{
	uint64_t most = key == L || key == CONTENT_LENGTH ? MOST_LENGTH : UINT32_MAX;

	if (texts->differ[key])
		return names[key].repeated;
	if (texts->of[key] && !parse_number(texts->of[key], most, value))
		return names[key].malformed;
	return NULL;
}

/* In RFC 6726 a file that is sent as it is needs no Transfer-Length. */
static const char *read_content_length(const struct texts *texts, uint64_t *length)
{
	const char *encoding = texts->of[CONTENT_ENCODING];

	if (!texts->of[CONTENT_LENGTH])
		return "the FDT has neither Transfer-Length nor Content-Length";
	if (texts->differ[CONTENT_ENCODING] ||
	    (encoding && *encoding && strcmp(encoding, "identity") != 0))
		return "the FDT has a Content-Encoding, and so needs a Transfer-Length";
	return read_number(texts, CONTENT_LENGTH, length);
}

static const char *read_numbers(const struct texts *texts, uint64_t values[KEYS])
{
	const char *refusal = texts->of[L] ? NULL : read_content_length(texts, &values[L]);

	if (!texts->of[ID] && !values[ID])
		return names[ID].missing;
	for (enum key key = ID; !refusal && key < SPECIFIC; key++)
		refusal = read_number(texts, key, &values[key]);
	return refusal;
}

static const char *read_specific(struct lacuna_oti *oti, const struct texts *texts)
{
	uint64_t value;

	if (!texts->of[SPECIFIC])
		return oti->encoding_id == LACUNA_ID_RLNC ? names[SPECIFIC].missing : NULL;
	if (texts->differ[SPECIFIC])
		return names[SPECIFIC].repeated;
	if (texts->of[DRAFT_G] || texts->of[DRAFT_SEED])
		return "the FDT has both FEC-OTI-Scheme-Specific-Info and the draft's attributes "
		       "for it";
	if (!parse_base64(texts->of[SPECIFIC], specific_size(oti->encoding_id), &value))
		return "the FDT's FEC-OTI-Scheme-Specific-Info is not padded Base64 of the size "
		       "that its FEC Encoding ID has";
	unpack_specific(oti, value);
	return NULL;
}

static struct verdict parse(struct lacuna_oti *oti, unsigned agreed_id, uint32_t agreed_seed,
			    const struct lacuna_fdt_attribute attributes[], size_t count)
{
	struct texts texts = { 0 };
	uint64_t values[KEYS] = { [ID] = agreed_id, [DRAFT_G] = 1, [DRAFT_SEED] = agreed_seed };

	collect(attributes, count, &texts);

	const char *refusal = read_numbers(&texts, values);
	if (refusal)
		return malformed(refusal);
	if (!scheme_is_known(values[ID]) || scheme_is_norm(values[ID]))
		return (struct verdict){ -ENOTSUP, UNKNOWN_ID };
	if (values[ID] == LACUNA_ID_RS_SMALL_BLOCK && values[INSTANCE] != 0)
		return (struct verdict){ -ENOTSUP, UNKNOWN_INSTANCE };
	for (enum key key = E; key <= MAX_N; key++)
		if (!texts.of[key])
			return malformed(names[key].missing);

	bool is_ldpc = scheme_is_ldpc(values[ID]);
	*oti = (struct lacuna_oti){
		.encoding_id = (enum lacuna_encoding_id)values[ID],
		.length = values[L],
		.symbol_size = values[E],
		.max_k = values[B],
		.max_n = values[MAX_N],
		.group_size = is_ldpc ? values[DRAFT_G] : 1,
		.field_bits = is_ldpc ? 0 : 8,
		.n1 = is_ldpc ? LDPC_MIN_N1 : 0,
		.seed = is_ldpc ? values[DRAFT_SEED] : 0,
	};
	refusal = read_specific(oti, &texts);
	return refusal ? malformed(refusal) : scheme_check_parsed(oti, 0);
}

int lacuna_oti_parse_fdt(struct lacuna_oti *oti, unsigned agreed_id, uint32_t agreed_seed,
			 const struct lacuna_fdt_attribute attributes[], size_t count)
{
	return parse(oti, agreed_id, agreed_seed, attributes, count).rc;
}

const char *lacuna_oti_parse_fdt_refusal(unsigned agreed_id, uint32_t agreed_seed,
					 const struct lacuna_fdt_attribute attributes[],
					 size_t count)
{
	struct lacuna_oti oti;

	return parse(&oti, agreed_id, agreed_seed, attributes, count).refusal;
}
