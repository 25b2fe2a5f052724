#include "tools/rescue/keymaster.h"

#include "tools/rescue/encoding.h"

#include <errno.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <stdlib.h>

#define SECRET_OPTION "encryption_root_secret"
#define MIN_SECRET_SIZE 32
#define MAX_SECRET_SIZE 1024

/* Under a wrong key, so many bytes come out as text a few times in a million. */
#define CONVINCING_TEXT 16

#define BODY_PREFIX "X-Object-Sysmeta-Crypto-"
#define METADATA_KEY "X-Object-Transient-Sysmeta-Crypto-Meta"
#define PARAMETERS_MARK "; swift_meta="

static const char no_keymaster[] = "it is encrypted; give --keymaster-conf";
static const char no_secret[] = "--keymaster-conf lacks the root secret that it was encrypted with";
static const char wrong_secret[] = "the root secret in --keymaster-conf does not decrypt it";
static const char garbled[] = "the record of how it was encrypted cannot be understood";
static const char starved[] = "out of memory";

/* The id in the name of a secret's setting, which may be empty; NULL for any other setting. */
static const char *secret_id(const struct setting *setting)
{
	if (strncasecmp(setting->name, SECRET_OPTION, strlen(SECRET_OPTION)) != 0)
		return NULL;

	const char *rest = setting->name + strlen(SECRET_OPTION);
	return !*rest ? rest : *rest == '_' && rest[1] ? rest + 1 : NULL;
}

/* Returns its size, or -1. */
static ssize_t decode_secret(const char *value, uint8_t secret[MAX_SECRET_SIZE])
{
	char text[2 * MAX_SECRET_SIZE];
	size_t length = 0;

	for (; *value && length < sizeof(text); value++)
		if (*value != '\n')
			text[length++] = *value;

	ssize_t size = base64_decode(text, length, secret, MAX_SECRET_SIZE);
	explicit_bzero(text, sizeof(text));
	return size < MIN_SECRET_SIZE ? -1 : size;
}

enum exit_status keymaster_open(struct keymaster *keymaster, const char *path)
{
	const struct conf *conf = &keymaster->conf;
	bool found = false, elsewhere = false;
	uint8_t secret[MAX_SECRET_SIZE];

	if (settings_read(&keymaster->conf, path) != EXIT_WELL)
		return EXIT_ERROR;
	for (size_t i = 0; i < conf->count; i++) {
		elsewhere |= strcasecmp(conf->settings[i].name, "keymaster_config_path") == 0;
		if (!secret_id(&conf->settings[i]))
			continue;
		found = decode_secret(conf->settings[i].value, secret) > 0;
		explicit_bzero(secret, sizeof(secret));
		if (!found)
			return cli_fail("%s: line %u: a root secret is %d to %d bytes in base64, "
					"with no quotes around it and no comment after it",
					path, conf->settings[i].line, MIN_SECRET_SIZE,
					MAX_SECRET_SIZE);
	}
	if (!found)
		return cli_fail("%s: it has no " SECRET_OPTION "%s", path,
				elsewhere ? "; give the file that its keymaster_config_path names"
					  : "");
	keymaster->proven = calloc(conf->count, sizeof(*keymaster->proven));
	return keymaster->proven ? EXIT_WELL : cli_fail("out of memory");
}

void keymaster_close(struct keymaster *keymaster)
{
	free(keymaster->proven);
	conf_free(&keymaster->conf);
}

/* Swift lowers the case of an id that it reads from a keymaster.conf, and keeps it elsewhere. */
static const struct setting *find_secret(const struct keymaster *keymaster,
					 const json_t *parameters)
{
	const json_t *named = json_object_get(json_object_get(parameters, "key_id"), "secret_id");
	const char *id = json_is_string(named) ? json_string_value(named) : "";
	const struct setting *similar = NULL;

	for (size_t i = keymaster->conf.count; i-- > 0;) {
		const struct setting *setting = &keymaster->conf.settings[i];
		const char *own = secret_id(setting);

		if (own && strcmp(own, id) == 0)
			return setting;
		if (own && strcasecmp(own, id) == 0)
			similar = setting;
	}
	return similar;
}

/* Swift stores JSON as a form's field would hold it. NULL if it is not that, or the text is. */
static json_t *parse_parameters(const char *text)
{
	char *copy = text ? strdup(text) : NULL;
	if (!copy)
		return NULL;

	for (char *plus = copy; (plus = strchr(plus, '+'));)
		*plus = ' ';

	char *plain = malloc(strlen(copy) + 1);
	json_t *parameters = plain ? json_loadb(plain, (size_t)(unquote(plain, copy) - plain),
						JSON_ALLOW_NUL, NULL)
				   : NULL;
	const char *cipher = json_string_value(json_object_get(parameters, "cipher"));
	free(plain);
	free(copy);
	if (cipher && strcmp(cipher, "AES_CTR_256") == 0)
		return parameters;
	json_decref(parameters);
	return NULL;
}

static bool take_bytes(const json_t *parameters, const char *field, uint8_t *out, size_t size)
{
	const char *text = json_string_value(json_object_get(parameters, field));

	return text && base64_decode(text, strlen(text), out, size) == (ssize_t)size;
}

/* Whether UTF-8 text is what comes of taking these bytes for Latin-1. */
static bool is_widened(const char *text, size_t length, const char *bytes, size_t size)
{
	size_t at = 0, i = 0;

	for (; at < length && i < size; i++) {
		unsigned byte = (uint8_t)text[at++];

		if (byte > 127 && at < length)
			byte = (byte & 0x1f) << 6 | ((uint8_t)text[at++] & 0x3f);
		if (byte != (uint8_t)bytes[i])
			return false;
	}
	return at == length && i == size;
}

/*
 * As fetch_crypto_keys() in Swift's keymaster.py: the key comes from the path that was recorded,
 * unless that is the object's own name as Python 3 garbles it. Returns NULL, or why it cannot.
 */
static const char *derive_key(const struct keymaster *keymaster, const json_t *parameters,
			      const char *name, uint8_t key[KEY_SIZE])
{
	const json_t *recorded = json_object_get(json_object_get(parameters, "key_id"), "path");
	const struct setting *setting = find_secret(keymaster, parameters);
	uint8_t secret[MAX_SECRET_SIZE];

	if (!keymaster->conf.text)
		return no_keymaster;
	if (!parameters)
		return garbled;
	if (!setting)
		return no_secret;

	char *own = malloc(strlen(name) + 1);
	if (!own)
		return starved;

	const char *path = json_string_value(recorded);
	size_t length = json_string_length(recorded), size = name_to_bytes(own, name);
	if (!path || is_widened(path, length, own, size)) {
		path = own;
		length = size;
	}

	bool derived = HMAC(EVP_sha256(), secret, (int)decode_secret(setting->value, secret),
			    (const uint8_t *)path, length, key, NULL);
	explicit_bzero(secret, sizeof(secret));
	free(own);
	return derived ? NULL : starved;
}

/* Decrypts in place, with the parameters' "iv". Returns NULL, or why it cannot. */
static const char *decrypt(const uint8_t key[KEY_SIZE], const json_t *parameters, uint8_t *bytes,
			   size_t size)
{
	uint8_t iv[IV_SIZE];
	int done;

	if (!take_bytes(parameters, "iv", iv, sizeof(iv)))
		return garbled;

	EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
	bool decrypted = context && EVP_DecryptInit_ex(context, EVP_aes_256_ctr(), NULL, key, iv) &&
			 EVP_DecryptUpdate(context, bytes, &done, bytes, (int)size);
	EVP_CIPHER_CTX_free(context);
	return decrypted ? NULL : starved;
}

/* A header is BASE64; swift_meta=PARAMETERS. Sets *plain, which the caller frees in any case. */
static const char *decrypt_header(const uint8_t key[KEY_SIZE], const char *header, char **plain)
{
	const char *mark = header ? strstr(header, PARAMETERS_MARK) : NULL;

	*plain = NULL;
	if (!mark)
		return garbled;

	size_t length = (size_t)(mark - header);
	*plain = calloc(length + 1, 1);
	if (!*plain)
		return starved;

	json_t *parameters = parse_parameters(mark + strlen(PARAMETERS_MARK));
	ssize_t size = base64_decode(header, length, (uint8_t *)*plain, length);
	const char *why =
		size < 0 ? garbled : decrypt(key, parameters, (uint8_t *)*plain, (size_t)size);
	json_decref(parameters);
	return why ? why : strlen(*plain) == (size_t)size ? NULL : wrong_secret;
}

static const char *open_body(const struct keymaster *keymaster, const struct metadata *data,
			     uint8_t key[KEY_SIZE], struct cipher *cipher)
{
	json_t *parameters = parse_parameters(metadata_get(data, BODY_PREFIX "Body-Meta"));
	const json_t *wrapped = json_object_get(parameters, "body_key");
	size_t digits = sizeof(cipher->etag) - 1;
	char *etag = NULL;

	const char *why = derive_key(keymaster, parameters, data->name, key);
	if (!why)
		why = decrypt_header(key, metadata_get(data, BODY_PREFIX "Etag"), &etag);
	if (!why && (strspn(etag, "0123456789abcdef") != digits || etag[digits]))
		why = wrong_secret;
	if (!why && (!take_bytes(parameters, "iv", cipher->iv, IV_SIZE) ||
		     !take_bytes(wrapped, "key", cipher->key, KEY_SIZE)))
		why = garbled;
	if (!why) {
		memcpy(cipher->etag, etag, sizeof(cipher->etag));
		why = decrypt(key, wrapped, cipher->key, KEY_SIZE);
	}
	free(etag);
	json_decref(parameters);
	return why;
}

void keymaster_try(struct keymaster *keymaster, const struct metadata *data)
{
	struct cipher cipher;
	uint8_t key[KEY_SIZE];

	if (!keymaster->proven || !data->encrypted)
		return;

	json_t *parameters = parse_parameters(metadata_get(data, BODY_PREFIX "Body-Meta"));
	const struct setting *secret = find_secret(keymaster, parameters);
	bool *proven = secret ? &keymaster->proven[secret - keymaster->conf.settings] : NULL;
	if (proven && !*proven)
		*proven = !open_body(keymaster, data, key, &cipher);
	explicit_bzero(&cipher, sizeof(cipher));
	explicit_bzero(key, sizeof(key));
	json_decref(parameters);
}

bool keymaster_doubts(const struct keymaster *keymaster, const struct cipher *cipher)
{
	return cipher->untested && !keymaster->proven[cipher->untested - keymaster->conf.settings];
}

/* Whether it is UTF-8 without control characters, which few bytes under a wrong key are. */
static const char *check_text(const char *value)
{
	json_t *string = json_string(value);

	json_decref(string);
	for (const char *at = value; *at; at++)
		if (((uint8_t)*at < ' ' && *at != '\t') || *at == 0x7f)
			return wrong_secret;
	return string ? NULL : wrong_secret;
}

/* Appends the plaintext of each value to the items. */
static const char *add_plain_values(struct items *items, const uint8_t key[KEY_SIZE], bool proven)
{
	size_t count = items->count, skipped = strlen(METADATA_KEY "-");
	const char *why = NULL;

	for (size_t i = 0; i < count && !why; i++) {
		struct pair sealed = items->pairs[i], plain = { 0 };

		if (strncasecmp(sealed.key, METADATA_KEY "-", skipped) != 0)
			continue;
		why = decrypt_header(key, sealed.value, &plain.value);
		if (!why && !proven)
			why = check_text(plain.value);
		if (asprintf(&plain.key, "X-Object-Meta-%s", sealed.key + skipped) < 0)
			plain.key = NULL;
		if (!items_add(items, plain))
			why = starved;
	}
	if (why)
		items_truncate(items, count);
	return why;
}

/*
 * Nothing checks a value. So unless the body has proved the same key right, the values must look
 * like text, and their ciphertext is kept beside them. A few bytes can do so by chance.
 */
static const char *open_metadata(const struct keymaster *keymaster, struct metadata *latest,
				 const uint8_t *proven_key, const struct setting **untested)
{
	size_t sealed_count = latest->items.count, text_size = 0;
	json_t *parameters = parse_parameters(metadata_get(latest, METADATA_KEY));
	uint8_t key[KEY_SIZE];

	const char *why = derive_key(keymaster, parameters, latest->name, key);
	bool proven = !why && proven_key && memcmp(key, proven_key, KEY_SIZE) == 0;
	if (!why)
		why = add_plain_values(&latest->items, key, proven);
	for (size_t i = sealed_count; i < latest->items.count; i++)
		text_size += strlen(latest->items.pairs[i].value);
	if (!proven && text_size > 0 && text_size < CONVINCING_TEXT)
		*untested = find_secret(keymaster, parameters);
	if (!why && proven)
		items_remove(&latest->items, METADATA_KEY);
	explicit_bzero(key, sizeof(key));
	json_decref(parameters);
	return why;
}

int keymaster_unlock(const struct keymaster *keymaster, struct metadata *data,
		     struct metadata *latest, struct cipher *cipher)
{
	uint8_t key[KEY_SIZE];

	*cipher = (struct cipher){ .open = false };
	if (data->encrypted) {
		cipher->body_locked = open_body(keymaster, data, key, cipher);
		cipher->open = !cipher->body_locked;
	}
	if (cipher->body_locked == wrong_secret)
		cipher->metadata_locked = wrong_secret;
	else if (metadata_get(latest, METADATA_KEY))
		cipher->metadata_locked = open_metadata(
			keymaster, latest, cipher->open ? key : NULL, &cipher->untested);
	if (cipher->open) {
		items_remove(&data->items, BODY_PREFIX);
		items_remove(&data->items, "X-Object-Sysmeta-Container-Update-Override-Etag");
	}
	explicit_bzero(key, sizeof(key));
	return cipher->body_locked == starved || cipher->metadata_locked == starved ? -ENOMEM : 0;
}

bool decryption_begin(struct decryption *decryption, const struct cipher *cipher)
{
	*decryption = (struct decryption){ cipher, .context = EVP_CIPHER_CTX_new() };
	MD5Init(&decryption->md5);
	if (decryption->context && EVP_DecryptInit_ex(decryption->context, EVP_aes_256_ctr(), NULL,
						      cipher->key, cipher->iv))
		return true;
	cli_fail("OpenSSL cannot set up AES-256-CTR");
	return false;
}

bool decryption_apply(void *context, uint8_t *bytes, size_t size)
{
	struct decryption *decryption = context;
	int done;

	if (!EVP_DecryptUpdate(decryption->context, bytes, &done, bytes, (int)size)) {
		cli_fail("OpenSSL cannot decrypt");
		return false;
	}
	MD5Update(&decryption->md5, bytes, size);
	return true;
}

bool decryption_end(struct decryption *decryption)
{
	char sum[MD5_DIGEST_STRING_LENGTH];

	EVP_CIPHER_CTX_free(decryption->context);
	return strcmp(MD5End(&decryption->md5, sum), decryption->cipher->etag) == 0;
}
