//go:build dpdk

// Stamps out the frames of a run from a deck of templates. Package burst says
// what a deck means; Go decides what is in it, and when each run starts.

#include <stdlib.h>
#include <string.h>

#include "engine.h"

enum { COUNTERS_SIZE = 8, SHORT_HEAD = 64 };

// The lane must hold no run.
int bc_load_deck(struct bc_engine *e, const struct bc_deck *deck, const struct bc_card *cards, const uint8_t *noise)
{
	struct dealer *d = &e->dealer;
	free(d->cards);
	free(d->noise);
	*d = (struct dealer){.deck = *deck, .cards = malloc(deck->cards * sizeof *cards), .noise = malloc(deck->noise_size + 1)};
	if (d->cards == NULL || d->noise == NULL)
		return -ENOMEM;
	memcpy(d->cards, cards, deck->cards * sizeof *cards);
	if (noise != NULL)
		memcpy(d->noise, noise, deck->noise_size);

	d->burst = LONG_BURST;
	for (unsigned i = 0; i < deck->cards; i++)
		if (cards[i].length > SMALL_FRAME)
			d->burst = BC_BURST;
	return 0;
}

static inline uint32_t get16(const uint8_t *at)
{
	return rte_be_to_cpu_16(*(const unaligned_uint16_t *)at);
}

static inline void put16(uint8_t *at, uint16_t value)
{
	value = rte_cpu_to_be_16(value);
	memcpy(at, &value, sizeof value);
}

static inline void put32(uint8_t *at, uint32_t value)
{
	value = rte_cpu_to_be_32(value);
	memcpy(at, &value, sizeof value);
}

static inline void put64(uint8_t *at, uint64_t value)
{
	value = rte_cpu_to_be_64(value);
	memcpy(at, &value, sizeof value);
}

// Mends one of a card's checksums, for words that have grown by `added` in all (RFC 1624).
static inline uint16_t mend(const uint8_t *checksum, uint64_t added)
{
	uint64_t sum = (get16(checksum) ^ 0xffff) + added;
	// Adding a word to its own rotation leaves the one's-complement sum of its halves on top.
	uint32_t half = (sum + (sum << 32 | sum >> 32)) >> 32;
	return ~((half + (half << 16 | half >> 16)) >> 16);
}

// Writes what follows the counters, and returns its sum. Buffers come back
// with their zeros, so most frames of zeros need nothing written.
static inline uint32_t write_payload(const struct dealer *d, const struct bc_card *card, uint32_t number, struct rte_mbuf *m, uint8_t *frame)
{
	struct buffer_note *note = bc_note(m);
	if (card->noisy) {
		const unsigned start = card->counters + COUNTERS_SIZE, size = card->length - start;
		const uint8_t *noise = d->noise + 2 * (number * d->deck.noise_stride >> (32 - d->deck.noise_bits));
		memcpy(frame + start, noise, size);
		if (card->length > BC_HEAD)
			note->zeros_until = 0;
		return rte_be_to_cpu_16(bc_sum(noise, size, 0));
	}
	if (card->length > BC_HEAD && note->zeros_until < card->length) {
		memset(frame + BC_HEAD, 0, card->length - BC_HEAD);
		note->zeros_until = card->length;
	}
	return 0;
}

// Makes one frame, in which the first field is `added` more than on the card.
static inline void stamp(const struct dealer *d, const struct bc_card *card, uint32_t number, uint32_t due, uint32_t added, struct rte_mbuf *m)
{
	const unsigned length = card->length, counters = card->counters, udp_checksum = card->udp_checksum;
	// An mbuf in its pool is already one segment with one owner.
	m->data_off = RTE_PKTMBUF_HEADROOM;
	m->ol_flags = 0;
	m->pkt_len = m->data_len = length;
	uint8_t *frame = rte_pktmbuf_mtod(m, uint8_t *);
	memcpy(frame, card->head, SHORT_HEAD); // the smallest frames touch one cache line
	if (length > SHORT_HEAD)
		memcpy(frame + SHORT_HEAD, card->head + SHORT_HEAD, BC_HEAD - SHORT_HEAD);

	uint64_t udp_added = (uint64_t)number + due + write_payload(d, card, number, m, frame);
	if (added != 0) {
		const struct bc_field field = d->deck.field[0];
		put32(frame + field.at, bc_get32(card->head + field.at) + added);
		if (field.in_ip)
			put16(frame + card->ip_checksum, mend(card->head + card->ip_checksum, added));
		udp_added += field.in_udp ? added : 0;
	}
	const uint16_t checksum = mend(card->head + udp_checksum, udp_added);
	put16(frame + udp_checksum, checksum ? checksum : 0xffff); // zero would mean "none" (RFC 768)
	put64(frame + counters, (uint64_t)number << 32 | due);
}

// Adds to a field, or takes from it, on every card. A deck has at most a dozen
// cards for each flow, so this is cheap even if the first field is short.
static void change_cards(struct dealer *d, const struct bc_field *field, int64_t change)
{
	// A checksum takes a number away by adding its complement.
	const uint32_t added = change < 0 ? ~(uint32_t)-change : (uint32_t)change;
	for (struct bc_card *card = d->cards; card < d->cards + d->deck.cards; card++) {
		uint8_t *head = card->head;
		put32(head + field->at, bc_get32(head + field->at) + change);
		if (field->in_ip)
			put16(head + card->ip_checksum, mend(head + card->ip_checksum, added));
		if (field->in_udp)
			put16(head + card->udp_checksum, mend(head + card->udp_checksum, added));
	}
}

// Counts the other fields on, after the first has wrapped. That is seldom, so
// they change on the cards, and cost a frame nothing.
static void carry(struct dealer *d)
{
	for (unsigned i = 1; i < d->deck.fields; i++) {
		const struct bc_field *field = &d->deck.field[i];
		if (++d->index[i] < field->count) {
			change_cards(d, field, field->step);
			return;
		}
		d->index[i] = 0;
		change_cards(d, field, -(int64_t)(field->count - 1) * field->step);
	}
}

// Makes the next n frames of the run in hand, unless there are no buffers. It
// leaves the time of the frame after them in the run's slot.
bool bc_deal(struct bc_engine *e, struct bc_lane *lane, struct bc_out *run, struct rte_mbuf **frames, unsigned n)
{
	struct dealer *d = &e->dealer;
	const bool on_stamp = (run->flags & BC_TIMED) && e->plan.pacing == BC_SEND_ON_STAMP;
	if (rte_mempool_get_bulk(e->tx_pool, (void **)frames, n) != 0)
		return false;

	// Copies that stay in registers: for all that the compiler knows, a write
	// to a frame could change the originals.
	const struct bc_card *const first = d->cards, *const end = first + d->deck.cards, *card = first + d->card;
	const int64_t start = d->start;
	uint32_t flow = d->flow, number = d->number, index = d->index[0];
	double offset = d->offset;
	for (unsigned i = 0; i < n; i++) {
		stamp(d, card, number, start + (int64_t)offset, index * d->deck.field[0].step, frames[i]);
		if (unlikely(on_stamp)) {
			*bc_stamp(e, frames[i]) = d->start_ticks + (int64_t)offset * LOAD(lane->ticks_per_milli) / 1000000;
			frames[i]->ol_flags = e->tx_stamp_flag;
		}
		offset += card->gap;
		if (++card == end)
			card = first;
		if (++flow == d->deck.flows) {
			flow = 0;
			number++;
			if (unlikely(++index == d->deck.field[0].count)) {
				index = 0;
				carry(d);
			}
		}
	}
	d->card = card - first;
	d->flow = flow;
	d->number = number;
	d->index[0] = index;
	d->offset = offset;
	if ((d->left -= n) > 0) {
		run->at = start + (int64_t)offset;
		run->picos = (offset - (int64_t)offset) * 1000;
	}
	return true;
}
