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
	KEYS
};

/* The first name of a key is the one that we write. */
static const struct {
	enum key key;
	const char *name;
} names[] = {
	{ ID, "FEC-OTI-FEC-Encoding-ID" },
	{ INSTANCE, "FEC-OTI-FEC-Instance-ID" },
	{ L, "Transfer-Length" },
	{ E, "FEC-OTI-Encoding-Symbol-Length" },
	{ B, "FEC-OTI-Maximum-Source-Block-Length" },
	{ MAX_N, "FEC-OTI-Max-Number-of-Encoding-Symbols" },
	{ DRAFT_G, "FEC-OTI-Number-Encoding-Symbols-per-Group" },
	{ DRAFT_SEED, "FEC-OTI-PRNG-seed" },
	{ SPECIFIC, "FEC-OTI-Scheme-Specific-Info" },
	{ L, "FEC-OTI-Transfer-Length" },
	{ L, "FEC-OTI-Transfer-length" },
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

	if (lacuna_oti_refusal(oti))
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

/* Sorts the values by key. A key may come twice only with the same value. */
static bool collect(const struct lacuna_fdt_attribute attributes[], size_t count,
		    const char *texts[KEYS])
{
	for (size_t i = 0; i < count; i++) {
		for (size_t n = 0; n < ARRAY_SIZE(names); n++) {
			const char **text = &texts[names[n].key];

			if (strcmp(attributes[i].name, names[n].name) != 0)
				continue;
			if (*text && strcmp(*text, attributes[i].value) != 0)
				return false;
			*text = attributes[i].value;
		}
	}
	return true;
}

static bool parse_specific(struct lacuna_oti *oti, const char *const texts[KEYS])
{
	uint64_t value;

	if (!texts[SPECIFIC])
		return oti->encoding_id != LACUNA_ID_RLNC;
	if (texts[DRAFT_G] || texts[DRAFT_SEED] ||
	    !parse_base64(texts[SPECIFIC], specific_size(oti->encoding_id), &value))
		return false;
	unpack_specific(oti, value);
	return true;
}

int lacuna_oti_parse_fdt(struct lacuna_oti *oti, unsigned agreed_id, uint32_t agreed_seed,
			 const struct lacuna_fdt_attribute attributes[], size_t count)
{
	const char *texts[KEYS] = { NULL };
	uint64_t values[KEYS] = { [ID] = agreed_id, [DRAFT_G] = 1, [DRAFT_SEED] = agreed_seed };

	if (!collect(attributes, count, texts) || !texts[L] || (!texts[ID] && !agreed_id))
		return -EBADMSG;
	for (enum key key = ID; key < SPECIFIC; key++)
		if (texts[key] &&
		    !parse_number(texts[key], key == L ? 1ULL << 48 : UINT32_MAX, &values[key]))
			return -EBADMSG;
	if (!scheme_is_known(values[ID]) ||
	    (values[ID] == LACUNA_ID_RS_SMALL_BLOCK && values[INSTANCE] != 0))
		return -ENOTSUP;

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
	return parse_specific(oti, texts) ? scheme_check_parsed(oti) : -EBADMSG;
}
