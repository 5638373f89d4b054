#include <stdbool.h>
#include <stdint.h>

/* gcm_key has room for libipsec-mb's gcm_key_data, which takes less than half of it, at any alignment. */
struct gcm_key {
	uint8_t room[4096];
};

/* gcm_job is a Message. length is that of its text, and plain is zero to work in place. */
struct gcm_job {
	uintptr_t packet, plain;
	uint64_t number;
	uint32_t length;
	bool opened;
};

/* gcm_has_vaes also sees VAES on a processor without AVX-512, which package cpu does not. */
bool gcm_has_vaes(void);
/* gcm_load finds the code for AVX-512 if wide, or else that for AVX2, which came with release 1.5. */
bool gcm_load(bool wide);
void gcm_expand(struct gcm_key *key, const uint8_t *secret);
void gcm_run(struct gcm_key *key, struct gcm_job *jobs, int count, bool sealing);
