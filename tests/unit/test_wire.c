/* OTIs in both encodings and in the drafts' forms, rates, partitions and payload IDs. */
#include "plugin/common/bytes.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <lacuna/wire.h>
#include <stdlib.h>
#include <string.h>

/* In the order ID, L, E, B, max_n, G, m, N1, seed, Rizzo. */
static const struct lacuna_oti rs = { 2, 1000000, 1024, 300, 400, 3, 16, 0, 0, false };
static const struct lacuna_oti rs_8 = { 5, 1000000, 1024, 170, 255, 1, 8, 0, 0, false };
static const struct lacuna_oti small_block = { 129, 1000000, 1024, 170, 255, 1, 8, 0, 0, false };
static const struct lacuna_oti ldpc = { 3, 1000000, 1024, 1000, 1500, 1, 0, 5, 1234, false };
static const struct lacuna_oti rlnc = { 255, 1000000, 1024, 32, 48, 2, 1, 0, 0xdeadbeef, false };

static size_t from_hex(const char *hex, uint8_t *bytes)
{
	size_t size = 0;

	for (; *hex; hex += 2) {
		hex += *hex == ' ';
		bytes[size++] = (uint8_t)strtoul((char[]){ hex[0], hex[1], '\0' }, NULL, 16);
	}
	return size;
}

static bool same(const struct lacuna_oti *a, const struct lacuna_oti *b)
{
	return a->encoding_id == b->encoding_id && a->length == b->length &&
	       a->symbol_size == b->symbol_size && a->max_k == b->max_k && a->max_n == b->max_n &&
	       a->group_size == b->group_size && a->field_bits == b->field_bits && a->n1 == b->n1 &&
	       a->seed == b->seed && a->rizzo == b->rizzo;
}

static int parse_hex(struct lacuna_oti *oti, unsigned id, uint32_t seed, const char *hex)
{
	uint8_t bytes[64];

	return lacuna_oti_parse(oti, id, seed, bytes, from_hex(hex, bytes));
}

static void check_ext_fti(const struct lacuna_oti *oti, const char *hex)
{
	uint8_t expected[64] = { 0 }, bytes[LACUNA_MAX_EXT_FTI];
	int size = (int)from_hex(hex, expected);
	struct lacuna_oti got;

	CHECK(lacuna_oti_write(oti, bytes, size - 1) == -ENOBUFS);
	CHECK(lacuna_oti_write(oti, bytes, sizeof(bytes)) == size &&
	      memcmp(bytes, expected, size) == 0);
	CHECK(lacuna_oti_parse(&got, oti->encoding_id, 99, expected, sizeof(expected)) == size &&
	      same(&got, oti));
	for (int cut = 0; cut < size; cut++)
		CHECK(lacuna_oti_parse(&got, oti->encoding_id, 99, expected, cut) == -EBADMSG);
}

static void each_ext_fti_has_its_specified_bytes(void)
{
	check_ext_fti(&rs, "40040000 000f4240 10030400 012c0190");
	check_ext_fti(&rs_8, "40030000 000f4240 0400aaff");
	check_ext_fti(&small_block, "40040000 000f4240 00000400 00aa00ff");
	check_ext_fti(&ldpc, "40050000 000f4240 04004100 3e8005dc 000004d2");
	check_ext_fti(&rlnc, "40050000 000f4240 01020400 00200030 deadbeef");
}

static void older_ext_fti_forms_are_read(void)
{
	const char *seedless = "40040000 000f4240 04000400 3e8005dc";
	struct lacuna_oti got;

	CHECK(parse_hex(&got, 4, 77, seedless) == 16 && got.seed == 77 && got.n1 == 3 &&
	      got.group_size == 4);
	CHECK(parse_hex(&got, 4, 0, seedless) == -EBADMSG);
	CHECK(parse_hex(&got, 4, 77, "40040000 000f4240 04004100 3e8005dc") == -EBADMSG);
	CHECK(parse_hex(&got, 129, 0, "40050000 000f4240 00000400 00aa00ff 00000000") == 20 &&
	      same(&got, &small_block));
}

static void hostile_ext_ftis_are_refused(void)
{
	static const struct {
		unsigned id;
		const char *hex;
	} refused[] = {
		{ 5, "41030000 000f4240 0400aaff" }, /* HET */
		{ 5, "40000000 000f4240 0400aaff" }, /* HEL */
		{ 5, "40040000 000f4240 0400aaff 00000000" },
		{ 5, "40030000 000f4240 0000aaff" },          /* E = 0 */
		{ 5, "40030000 000f4240 040000ff" },          /* B = 0 */
		{ 5, "40030000 000f4240 0400aaa9" },          /* max_n < B */
		{ 5, "40030000 01000001 00010102" },          /* 2^24 + 1 blocks */
		{ 2, "40040000 000f4240 01010400 00010001" }, /* m */
		{ 2, "40040000 000f4240 ff010400 00010001" },
		{ 2, "40040000 000f4240 08000400 00aa00ff" }, /* G = 0 */
		{ 2, "40040000 000f4240 03010400 00040007" }, /* 8E mod m */
		{ 2, "40040000 000f4240 08010400 00aa0101" }, /* past the field */
		{ 129, "4004ffff ffffffff 00000001 00010002" },
		{ 3, "40050000 000f4240 04004100 3e8005dc 00000000" }, /* seed */
		{ 3, "40050000 000f4240 04004100 3e8005dc 7fffffff" },
		{ 3, "40050000 00001000 04004100 3e8005dc 000004d2" }, /* n - k < N1 */
		{ 3, "4005ffff ffffffff 04004100 3e8005dc 000004d2" },
		{ 255, "40050000 0fff4240 08010400 8000ffff 00000000" },
	};
	struct lacuna_oti got;

	for (size_t i = 0; i < ARRAY_SIZE(refused); i++)
		CHECK(parse_hex(&got, refused[i].id, 0, refused[i].hex) == -EBADMSG);
	CHECK(parse_hex(&got, 6, 0, "40030000 000f4240 0400aaff") == -ENOTSUP);
	CHECK(parse_hex(&got, 129, 0, "40040000 000f4240 00010400 00aa00ff") == -ENOTSUP);
}

static void the_last_point_of_a_field_needs_rizzos_matrix(void)
{
	struct lacuna_oti got;

	CHECK(parse_hex(&got, 2, 0, "40040000 000f4240 08010400 00aa0100") == 16 &&
	      lacuna_oti_refusal(&got));
	got.rizzo = true;
	CHECK(!lacuna_oti_refusal(&got));
	got.encoding_id = LACUNA_ID_RS_8;
	CHECK(lacuna_oti_refusal(&got));
}

static void check_fdt(const struct lacuna_oti *oti, size_t count, const char *last_value)
{
	struct lacuna_fdt fdt;
	struct lacuna_oti got;

	REQUIRE(lacuna_oti_write_fdt(oti, &fdt) == 0 && fdt.count == count);
	CHECK(strcmp(fdt.attributes[count - 1].value, last_value) == 0);
	CHECK(strcmp(fdt.attributes[1 + (oti->encoding_id == 129)].name, "Transfer-Length") == 0);
	CHECK(lacuna_oti_parse_fdt(&got, 0, 0, fdt.attributes, count) == 0 && same(&got, oti));
	CHECK(lacuna_oti_parse_fdt(&got, 0, 0, fdt.attributes + 1, count - 1) == -EBADMSG);
}

static void fdt_attributes_go_both_ways(void)
{
	struct lacuna_oti plain = rs_8;

	plain.encoding_id = LACUNA_ID_RS;
	check_fdt(&plain, 6, "CAE=");
	check_fdt(&rs, 6, "EAM=");
	check_fdt(&rs_8, 5, "255");
	check_fdt(&small_block, 6, "255");
	check_fdt(&ldpc, 6, "AAAE0kE=");
	check_fdt(&rlnc, 6, "AQLerb7v");
}

/* The attributes of the LDPC draft, and one more. */
static int parse_with(struct lacuna_oti *oti, unsigned id, const char *name, const char *value)
{
	const struct lacuna_fdt_attribute attributes[] = {
		{ "Content-Location", "file" },
		{ "FEC-OTI-Transfer-length", "1000000" },
		{ "FEC-OTI-Encoding-Symbol-Length", " +1024\n" },
		{ "FEC-OTI-Maximum-Source-Block-Length", "170" },
		{ "FEC-OTI-Max-Number-of-Encoding-Symbols", "255" },
		{ name, value },
	};

	int rc = lacuna_oti_parse_fdt(oti, id, 77, attributes, ARRAY_SIZE(attributes));

	CHECK(!lacuna_oti_parse_fdt_refusal(id, 77, attributes, ARRAY_SIZE(attributes)) ==
	      (rc == 0));
	return rc;
}

static void older_fdt_forms_and_defaults_are_read(void)
{
	const char *specific = "FEC-OTI-Scheme-Specific-Info";
	struct lacuna_oti got;

	CHECK(parse_with(&got, 4, "FEC-OTI-PRNG-seed", "5") == 0 && got.seed == 5 && got.n1 == 3);
	CHECK(parse_with(&got, 3, "FEC-OTI-Number-Encoding-Symbols-per-Group", "4") == 0 &&
	      got.seed == 77 && got.group_size == 4);
	CHECK(parse_with(&got, 5, "FEC-OTI-Transfer-Length", "1000000") == 0 && same(&got, &rs_8));
	CHECK(parse_with(&got, 2, "TOI", "1") == 0 && got.field_bits == 8 && got.group_size == 1);
	CHECK(parse_with(&got, 2, specific, "AAQ=") == 0 && got.field_bits == 8 &&
	      got.group_size == 4);
	CHECK(parse_with(&got, 2, specific, "EA A=") == 0 && got.field_bits == 16 &&
	      got.group_size == 1);
	CHECK(parse_with(&got, 129, specific, "") == 0 && same(&got, &small_block));
}

static void hostile_fdts_are_refused(void)
{
	static const char *const numbers[] = {
		"", "-1", "1e3", "0x10", "1 2", "4294967297", "18446744073709551617"
	};
	static const char *const infos[] = { "",     "CAE",  "CAF=", "CAE==",
					     "CA==", "C*E=", "AQE=", "AAAE0kE=" };
	struct lacuna_oti got;

	for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
		CHECK(parse_with(&got, 3, "FEC-OTI-PRNG-seed", numbers[i]) == -EBADMSG);
	for (size_t i = 0; i < ARRAY_SIZE(infos); i++)
		CHECK(parse_with(&got, 2, "FEC-OTI-Scheme-Specific-Info", infos[i]) == -EBADMSG);
	CHECK(parse_with(&got, 5, "Transfer-Length", "7") == -EBADMSG);
	CHECK(parse_with(&got, 5, "FEC-OTI-FEC-Encoding-ID", "6") == -ENOTSUP);
	CHECK(parse_with(&got, 129, "FEC-OTI-FEC-Instance-ID", "1") == -ENOTSUP);
}

static void content_length_stands_in_and_refusals_name_the_attribute(void)
{
	static const struct {
		struct lacuna_fdt_attribute one, other;
		const char *reason;
	} cases[] = {
		{ { "Content-Length", "1000000" }, { "TOI", "1" }, NULL },
		{ { "Content-Length", "1000000" }, { "Content-Encoding", "identity" }, NULL },
		{ { "Content-Length", "junk" }, { "Transfer-Length", "1000000" }, NULL },
		{ { "Transfer-Length", "1000000" }, { "Transfer-Length", " +1000000" }, NULL },
		{ { "Content-Length", "1000000" },
		  { "Content-Encoding", "gzip" },
		  "Content-Encoding" },
		{ { "Content-Length", "1000000" }, { "Content-Length", "7" }, "two different" },
		{ { "Content-Length", "junk" }, { "TOI", "1" }, "Content-Length is not" },
		{ { "TOI", "1" }, { "TOI", "1" }, "neither" },
		{ { "Content-Length", "9" }, { "FEC-OTI-FEC-Encoding-ID", "261" }, "must be 2, 3" },
		{ { "Content-Length", "9" }, { "FEC-OTI-Scheme-Specific-Info", "CAE=" }, "Base64" },
		{ { "Content-Length", "100000000000000" }, { "TOI", "1" }, "more blocks" },
	};
	struct lacuna_fdt_attribute attributes[] = {
		[2] = { "FEC-OTI-Encoding-Symbol-Length", "1024" },
		{ "FEC-OTI-Maximum-Source-Block-Length", "170" },
		{ "FEC-OTI-Max-Number-of-Encoding-Symbols", "255" },
	};
	struct lacuna_oti got;

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		attributes[0] = cases[i].one;
		attributes[1] = cases[i].other;

		const char *reason = lacuna_oti_parse_fdt_refusal(5, 0, attributes, 5);
		int rc = lacuna_oti_parse_fdt(&got, 5, 0, attributes, 5);
		CHECK(cases[i].reason ? rc < 0 && reason && strstr(reason, cases[i].reason)
				      : rc == 0 && !reason && same(&got, &rs_8));
	}
	CHECK(strstr(lacuna_oti_parse_fdt_refusal(5, 0, attributes, 4), "no FEC-OTI-Max-Number"));
	CHECK(strstr(lacuna_oti_parse_fdt_refusal(0, 0, attributes, 5),
		     "no FEC-OTI-FEC-Encoding-ID"));
}

static void norm_states_its_parity_count_and_gives_it_to_every_block(void)
{
	static const uint8_t header[] = { 64, 3, 0, 0, 0, 0, 0, 30, 0, 10, 64, 16 };
	struct lacuna_oti got;
	struct lacuna_params block;
	struct lacuna_fdt fdt;
	uint64_t offset;

	CHECK(strstr(lacuna_oti_parse_refusal(5, 0, header, 12), "NORM"));
	CHECK(strstr(lacuna_oti_parse_refusal(5, 0, header, 11), "cut short"));
	CHECK(strstr(lacuna_oti_parse_refusal(2, 0, header, 12), "HEL"));
	CHECK(!lacuna_oti_parse_refusal(LACUNA_ID_NORM_RS_8, 0, header, 12));
	CHECK(lacuna_oti_parse(&got, LACUNA_ID_NORM + 3, 1, header, 12) == -ENOTSUP);
	REQUIRE(lacuna_oti_parse(&got, LACUNA_ID_NORM_RS_8, 0, header, 12) == 12 &&
		got.max_n == 80);
	CHECK(lacuna_oti_block(&got, 0, &block, &offset) == 0 && block.k == 3 && block.n == 19);
	CHECK(lacuna_params_refusal(&block) && lacuna_oti_write_fdt(&got, &fdt) == -EINVAL);
}

static void rates_are_exact_fractions(void)
{
	static const struct {
		unsigned id, field_bits;
		uint32_t cap, numerator, denominator, max_k, max_n;
	} rates[] = {
		{ 5, 8, 0, 2, 3, 170, 255 },         { 5, 8, 0, 3, 11, 69, 253 },
		{ 5, 8, 0, 11, 15, 187, 255 },       { 5, 8, 0, 13, 17, 195, 255 },
		{ 5, 8, 11, 2, 3, 11, 17 },          { 2, 16, 0, 1, 1, 65535, 65535 },
		{ 3, 0, 700, 7, 10, 700, 1000 },     { 3, 0, 0, 2, 3, 524288, 786432 },
		{ 3, 0, 0, 1, 2, 524287, 1048574 },  { 4, 0, 0, 1, 3, 262144, 786432 },
		{ 4, 0, 0, 1, 1, 1048575, 1048575 },
	};
	struct lacuna_oti oti = rs_8;

	CHECK(lacuna_oti_set_rate(&oti, 0, 1) == -EINVAL &&
	      lacuna_oti_set_rate(&oti, 3, 2) == -EINVAL);
	CHECK(lacuna_oti_set_rate(&oti, 1, 256) == -EINVAL && same(&oti, &rs_8));
	for (size_t i = 0; i < ARRAY_SIZE(rates); i++) {
		oti = (struct lacuna_oti){ rates[i].id, .max_k = rates[i].cap,
					   .field_bits = rates[i].field_bits };
		CHECK(lacuna_oti_set_rate(&oti, rates[i].numerator, rates[i].denominator) == 0);
		CHECK(oti.max_k == rates[i].max_k && oti.max_n == rates[i].max_n);
	}
}

static void objects_are_partitioned_as_rfc_5052_says(void)
{
	struct lacuna_oti oti = rs_8;
	struct lacuna_params params;
	uint64_t offset;

	CHECK(lacuna_oti_blocks(&oti) == 6);
	for (uint32_t sbn = 0; sbn < 6; sbn++) {
		REQUIRE(lacuna_oti_block(&oti, sbn, &params, &offset) == 0);
		CHECK(params.k == (sbn < 5 ? 163 : 162) && params.n == (sbn < 5 ? 244 : 243));
		CHECK(offset == sbn * 163 * 1024);
	}
	CHECK(lacuna_oti_block(&oti, 6, &params, &offset) == -EINVAL);
	oti.length = 0;
	CHECK(!lacuna_oti_refusal(&oti) && lacuna_oti_blocks(&oti) == 0);

	oti = (struct lacuna_oti){
		3, 4096ULL * 524287 * 65535, 65535, 524287, 1048575, 1, 0, 3, 1, false
	};
	CHECK(!lacuna_oti_refusal(&oti) && lacuna_oti_block(&oti, 4095, &params, &offset) == 0);
	CHECK(params.n == 1048575 && offset == 4095ULL * 524287 * 65535);
	oti.length++;
	CHECK(lacuna_oti_refusal(&oti));
}

static void check_payload_id(const struct lacuna_oti *oti, struct lacuna_payload_id id,
			     const char *hex, bool valid)
{
	uint8_t expected[LACUNA_MAX_PAYLOAD_ID], bytes[LACUNA_MAX_PAYLOAD_ID];
	int size = (int)from_hex(hex, expected);
	struct lacuna_payload_id got;

	CHECK(lacuna_payload_id_write(oti, &id, bytes, size) == (valid ? size : -EINVAL));
	CHECK(lacuna_payload_id_parse(oti, &got, expected, size - 1) == -EBADMSG);
	CHECK(lacuna_payload_id_parse(oti, &got, expected, size) == (valid ? size : -EBADMSG));
	CHECK(!valid || (memcmp(bytes, expected, size) == 0 && got.sbn == id.sbn &&
			 got.esi == id.esi && got.k == id.k));
}

static void payload_ids_have_their_specified_bytes(void)
{
	struct lacuna_oti narrow = { 2, 1000, 3, 4, 7, 1, 3, 0, 0, false };

	check_payload_id(&rs, (struct lacuna_payload_id){ 3, 65534, 244 }, "0003fffe", true);
	check_payload_id(&narrow, (struct lacuna_payload_id){ 33, 6, 4 }, "0000010e", true);
	check_payload_id(&rs_8, (struct lacuna_payload_id){ 5, 254, 162 }, "000005fe", true);
	check_payload_id(&small_block, (struct lacuna_payload_id){ 9, 200, 17 },
			 "00000009 001100c8", true);
	check_payload_id(&ldpc, (struct lacuna_payload_id){ 0, 1464, 977 }, "000005b8", true);
	check_payload_id(&rlnc, (struct lacuna_payload_id){ 2, 47, 32 }, "0002002f", true);

	check_payload_id(&rs_8, (struct lacuna_payload_id){ 0, 255, 0 }, "000000ff", false);
	check_payload_id(&rs_8, (struct lacuna_payload_id){ 6, 0, 0 }, "00000600", false);
	check_payload_id(&ldpc, (struct lacuna_payload_id){ 0, 1465, 0 }, "000005b9", false);
	check_payload_id(&ldpc, (struct lacuna_payload_id){ 1, 0, 0 }, "00100000", false);
	check_payload_id(&small_block, (struct lacuna_payload_id){ 0, 0, 0 }, "00000000 00000000",
			 false);
	check_payload_id(&small_block, (struct lacuna_payload_id){ 0, 0, 171 }, "00000000 00ab0000",
			 false);
	check_payload_id(&small_block, (struct lacuna_payload_id){ UINT32_MAX, 0, 1 },
			 "ffffffff 00010000", false);
}

const struct unit_test unit_tests[] = {
	TEST(each_ext_fti_has_its_specified_bytes),
	TEST(older_ext_fti_forms_are_read),
	TEST(hostile_ext_ftis_are_refused),
	TEST(the_last_point_of_a_field_needs_rizzos_matrix),
	TEST(fdt_attributes_go_both_ways),
	TEST(older_fdt_forms_and_defaults_are_read),
	TEST(hostile_fdts_are_refused),
	TEST(content_length_stands_in_and_refusals_name_the_attribute),
	TEST(norm_states_its_parity_count_and_gives_it_to_every_block),
	TEST(rates_are_exact_fractions),
	TEST(objects_are_partitioned_as_rfc_5052_says),
	TEST(payload_ids_have_their_specified_bytes),
	{ 0 },
};
