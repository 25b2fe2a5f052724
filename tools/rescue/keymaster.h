/*
 * Undoes what Swift's encryption middleware did. Everything there is AES-256 in counter mode:
 *
 *  - An object's key is the HMAC-SHA-256 of its path under a root secret, which it names by an id.
 *  - That key encrypts the ETag of the plaintext, each value of the user's metadata, and a random
 *    body key, which in turn encrypts the body. The ordinary ETag is that of the ciphertext.
 *
 * Counter mode decrypts under any key. A wrong one shows because the ETag does not come out as
 * hexadecimal digits, and the plaintext is checked against that ETag as well.
 */
#ifndef LACUNA_TOOLS_KEYMASTER_H
#define LACUNA_TOOLS_KEYMASTER_H

#include "tools/archive/metadata.h"
#include "tools/rescue/settings.h"

#include <openssl/types.h>

#define KEY_SIZE 32
#define IV_SIZE 16

/* One that is all zeros has no secrets. */
struct keymaster {
	struct conf conf;
	bool *proven; /* for each setting, whether it is a secret that has opened some body */
};

/* Takes a keymaster.conf or a proxy-server.conf. Says why if it fails. Close it in either case. */
enum exit_status keymaster_open(struct keymaster *keymaster, const char *path);
void keymaster_close(struct keymaster *keymaster);

/* Tries the secret that a file's body names, if it is encrypted, to prove that secret right. */
void keymaster_try(struct keymaster *keymaster, const struct metadata *data);

/* What is known of one object's encryption. The reasons are sentences that hold no secret. */
struct cipher {
	bool open; /* the body is encrypted, and the next three fields decrypt it */
	uint8_t key[KEY_SIZE], iv[IV_SIZE];
	char etag[MD5_DIGEST_STRING_LENGTH];
	const char *body_locked, *metadata_locked; /* why that stays encrypted, or NULL */
	const struct setting *untested; /* the metadata's secret, if a wrong one might not show */
};

/* Whether the metadata was decrypted with a secret that nothing has proved right. */
bool keymaster_doubts(const struct keymaster *keymaster, const struct cipher *cipher);

/*
 * Finds the key to the body that `data` describes, and replaces the user's encrypted metadata in
 * `latest` by its plaintext. The two may be the same. Returns 0 or -ENOMEM.
 */
int keymaster_unlock(const struct keymaster *keymaster, struct metadata *data,
		     struct metadata *latest, struct cipher *cipher);

/* One pass over a body, from its first byte. */
struct decryption {
	const struct cipher *cipher;
	EVP_CIPHER_CTX *context;
	MD5_CTX md5;
};

/* These two say why if they fail. Whatever the first returns, decryption_end() must follow. */
bool decryption_begin(struct decryption *decryption, const struct cipher *cipher);
bool decryption_apply(void *decryption, uint8_t *bytes, size_t size);

/* Whether the plaintext matched its ETag. */
bool decryption_end(struct decryption *decryption);

#endif
