//go:build dpdk && amd64

/* The library is loaded at run time, so that neither the build nor the host needs it. */

#include <cpuid.h>
#include <dlfcn.h>
#include <endian.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#include "vector.h"

/* As in gcm.go. */
enum { HEADER_LEN = 16, TAG_LEN = 16, LEAD = 9, WARMED = 2048 };

/* The library exports these by name. Asking its manager for them would take 17 ms of set-up. */
typedef void expand_fn(const void *secret, void *key);
typedef void cipher_fn(const void *key, void *context, uint8_t *out, const uint8_t *in, uint64_t length,
	const uint8_t *nonce, const uint8_t *header, uint64_t header_length, uint8_t *tag, uint64_t tag_length);

static expand_fn *expand;
static cipher_fn *encipher, *decipher;

bool gcm_has_vaes(void)
{
	unsigned a, b, c, d;
	return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (c & bit_VAES) && (c & bit_VPCLMULQDQ);
}

static void *find(void *library, const char *action, bool wide)
{
	char name[64];
	snprintf(name, sizeof name, "aes_gcm_%s_256_vaes_%s", action, wide ? "avx512" : "avx2");
	return dlsym(library, name);
}

bool gcm_load(bool wide)
{
	void *library = dlopen("libIPSec_MB.so.2", RTLD_NOW);
	if (library == NULL)
		library = dlopen("libIPSec_MB.so.1", RTLD_NOW);
	if (library == NULL)
		return false;
	expand = (expand_fn *)find(library, "pre", wide);
	encipher = (cipher_fn *)find(library, "enc", wide);
	decipher = (cipher_fn *)find(library, "dec", wide);
	return expand != NULL && encipher != NULL && decipher != NULL;
}

static void *aligned(struct gcm_key *key)
{
	return (void *)(((uintptr_t)key->room + 63) & ~(uintptr_t)63);
}

void gcm_expand(struct gcm_key *key, const uint8_t *secret)
{
	expand(secret, aligned(key));
}

/* same_tag takes the same time wherever the tags differ. */
static bool same_tag(const uint8_t *a, const uint8_t *b)
{
	uint64_t x[2], y[2];
	memcpy(x, a, TAG_LEN);
	memcpy(y, b, TAG_LEN);
	volatile uint64_t difference = (x[0] ^ y[0]) | (x[1] ^ y[1]);
	return difference == 0;
}

static void prefetch_for_writing(uintptr_t start, uint32_t length)
{
	for (uint32_t at = 0; at < length && at < WARMED; at += 64)
		__asm__ volatile("prefetchw (%0)" : : "r"(start + at));
}

/* As Message.warm in gcm.go, but only the start of a packet. */
static void warm(const struct gcm_job *job, bool sealing)
{
	if (sealing)
		prefetch_for_writing(job->packet, job->length);
	if (job->plain)
		prefetch_for_writing(job->plain, job->length);
}

void gcm_run(struct gcm_key *key, struct gcm_job *jobs, int count, bool sealing)
{
	_Alignas(64) uint8_t context[512]; /* gcm_context_data takes 80 bytes */
	uint8_t nonce[16] = {0}, tag[TAG_LEN], saved[LEAD];

	for (struct gcm_job *job = jobs; job < jobs + count; job++) {
		uint8_t *header = (uint8_t *)job->packet, *text = header + HEADER_LEN;
		uint8_t *plain = job->plain ? (uint8_t *)job->plain : text;
		uint64_t number = htobe64(job->number);

		if (job + 1 < jobs + count)
			warm(job + 1, sealing);
		memcpy(nonce + 4, &number, sizeof number);
		if (job->plain)
			memcpy(saved, plain, LEAD);
		if (sealing) {
			if (job->plain)
				memcpy(plain, text, LEAD);
			encipher(aligned(key), context, text, plain, job->length, nonce, header, HEADER_LEN, text + job->length, TAG_LEN);
			job->opened = false;
		} else {
			decipher(aligned(key), context, plain, text, job->length, nonce, header, HEADER_LEN, tag, TAG_LEN);
			job->opened = same_tag(tag, text + job->length);
			if (job->plain)
				memcpy(text, plain, LEAD);
		}
		if (job->plain)
			memcpy(plain, saved, LEAD);
	}
}
