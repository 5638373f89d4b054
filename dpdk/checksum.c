//go:build dpdk

// The Internet checksum (RFC 1071), for devices that do not offload it.

#include <string.h>

#include "engine.h"

#ifdef __x86_64__
#define WIDEST_VECTORS __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define WIDEST_VECTORS
#endif

typedef uint32_t words __attribute__((vector_size(32)));

WIDEST_VECTORS
static uint64_t sum_blocks(const uint8_t *data, unsigned blocks)
{
	// A frame is too short for 16-bit halves to overflow 32-bit lanes.
	words low = {0}, high = {0};
	for (; blocks > 0; blocks--, data += 2 * sizeof(words)) {
		words a, b;
		memcpy(&a, data, sizeof a);
		memcpy(&b, data + sizeof a, sizeof b);
		low += (a & 0xffff) + (b & 0xffff);
		high += (a >> 16) + (b >> 16);
	}
	low += high;
	uint64_t sum = 0;
	for (unsigned i = 0; i < sizeof(words) / sizeof(uint32_t); i++)
		sum += low[i];
	return sum;
}

uint16_t bc_sum(const uint8_t *data, unsigned length, uint32_t start)
{
	const unsigned block = 2 * sizeof(words);
	uint64_t sum = start;
	if (length >= block) {
		sum += sum_blocks(data, length / block);
		data += length - length % block;
		length %= block;
	}
	for (; length >= 4; length -= 4, data += 4) {
		uint32_t word;
		memcpy(&word, data, 4);
		sum += word;
	}
	for (unsigned i = 0; i < length; i++)
		sum += rte_cpu_to_be_16(i % 2 ? data[i] : data[i] << 8);
	while (sum >> 16)
		sum = (sum & 0xffff) + (sum >> 16);
	return sum;
}
