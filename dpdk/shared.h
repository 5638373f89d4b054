// What Go and the C loops share. It includes nothing of DPDK's.
//
// Each Go worker has a lane: rings to and from the two C steps.
//
//   TX step --spare--> worker   empty buffers
//   TX step <--out---- worker   frames to send, or runs of them, each with its time
//   RX step ---in----> worker   frames that arrived, each with its time
//   RX step --marks--> worker   what a sink needs of the frames of flows that it knows
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define BC_ALIGNED __attribute__((aligned(128)))

enum {
	BC_BURST = 64,
	BC_RING = 4096,
	BC_SPARES = 512,
	BC_MAX_LANES = 32,
	BC_SIFTED = 8192,
	BC_HEAD = 80,      // package burst's HeadLen
	BC_MAX_FIELDS = 5, // and its MaxFields
};

// The two ends of a single-producer, single-consumer ring, in cache lines of
// their own. Both count up for ever and wrap.
struct bc_cursors {
	uint32_t head, pad0[31];
	uint32_t tail, pad1[31];
};

// An empty buffer, on its way to Go.
struct bc_spare {
	uintptr_t mbuf;
	uint8_t *data;
};

enum {
	BC_TIMED = 1,      // the gap before the frame is counted in bytes
	BC_CHECKSUM = 2,   // its UDP checksum holds the pseudo-header's sum
	BC_IPV6 = 4,       // it is IPv6, which moves its UDP header
	BC_SPOILED = 8,    // set by TX: the departure time is not to be trusted
	BC_TIMES_EACH = 16, // a run whose every departure is wanted, not only the last
};

// A frame to send. TX overwrites `at` with the time that it left, and the slot
// stays Go's to read until Go reuses it.
//
// A slot with no mbuf is a run instead: the next `length` frames of the lane's
// deck. Their departures go in the lane's `dealt_at`.
struct bc_out {
	uintptr_t mbuf;
	int64_t at;
	uint64_t ticks; // `at` on the NIC's clock, for send-on-timestamp
	uint64_t tag;
	uint16_t picos, length, flags;
};

// A frame that arrived. RX frees it once Go has moved the tail past it.
struct bc_in {
	uintptr_t mbuf;
	uint8_t *data;
	int64_t at;
	uint64_t ticks; // the NIC's stamp, if `stamped`
	uint32_t marks_before; // where the ring of marks stood as it arrived
	uint16_t length;
	uint16_t udp;   // offset of the header of an intact UDP datagram, or zero; never set on a raw port
	uint16_t max_wait; // if `stamped`: microseconds since the device was last seen empty
	bool stamped;
};

// Frames that were sifted: package burst's Mark.
struct bc_mark {
	int64_t at;
	uint32_t number, due;
	uint16_t flow, numbers, flows, length;
};

// A sifted flow's place in its table. One sender's flows lie side by side.
static inline unsigned bc_sift_place(uint64_t key)
{
	return (key + (key >> 16) * 4099) % BC_SIFTED;
}

// A deck, its cards and its fields. Package burst explains them.
struct bc_card {
	uint8_t head[BC_HEAD];
	double gap;
	uint16_t length;
	uint8_t counters, udp_checksum, ip_checksum;
	bool noisy;
};

struct bc_field {
	uint32_t step, count;
	uint8_t at;
	bool in_ip, in_udp;
};

struct bc_deck {
	uint32_t cards, flows, fields;
	uint32_t noise_size, noise_stride, noise_bits;
	struct bc_field field[BC_MAX_FIELDS];
};

// A lane is one worker's rings.
struct bc_lane {
	struct bc_cursors spare_ends, out_ends, in_ends, mark_ends;
	// The worker's promise that it will hand over no frame due before this time.
	int64_t idle_until BC_ALIGNED;
	uint32_t closed BC_ALIGNED;
	uint32_t sifts;                 // `sifted` is in use
	int64_t ticks_per_milli;        // the pace of the NIC's clock, for a run's send-on-timestamp
	uint32_t out_staged BC_ALIGNED; // TX's own: the next slot to be staged
	uint32_t out_sent;              // and the next for the device to take
	uint32_t dealt BC_ALIGNED;      // frames of runs that have left, which Go reads
	uint32_t in_freed BC_ALIGNED;   // RX's own: the next slot to be freed
	uint32_t in_filled;             // and the next to be filled
	uint32_t marks_filled;
	struct bc_spare spare[BC_SPARES] BC_ALIGNED;
	struct bc_out out[BC_RING];
	struct bc_in in[BC_RING];
	struct bc_mark marks[BC_RING];
	// The flows to sift: six bytes of key, then the flow's number. A newcomer takes another's place.
	uint64_t sifted[BC_SIFTED];
	// When the frames of runs left, by their count. A spoiled time is stored inverted.
	int64_t dealt_at[BC_RING];
};

// What a device says that it can do.
struct bc_abilities {
	char name[64], driver[64];
	uint8_t mac[6];
	uint16_t max_mtu, max_queues;
	bool spreads_udp; // its RSS hashes UDP ports
	bool rx_stamps, send_on_stamp, tx_checksum, rx_checksum;
};

// What shows only once it runs.
struct bc_status {
	bool sends_pause, obeys_pause, has_clock, has_descriptor_status;
};

// The device's own counters.
struct bc_counters {
	uint64_t sent_frames, sent_bytes, send_errors;
	uint64_t missed, damaged, no_buffer;
};

// How to bring a device up.
struct bc_setup {
	uint16_t mtu; // zero leaves it alone
	uint16_t queues; // pairs of them
	uint16_t rx_descriptors, tx_descriptors;
	uint16_t rx_room, tx_room;
	uint32_t rx_buffers, tx_buffers, rx_cache, tx_cache;
	bool rx_stamps, send_on_stamp, tx_checksum, rx_checksum, memif;
};

enum { BC_TIMER, BC_PAUSE_FILLERS, BC_SELF_FILLERS, BC_SEND_ON_STAMP };

// What shows how far a NIC has got through the frames that it was given.
enum { BC_FOLLOW_NOTHING, BC_FOLLOW_COUNTERS, BC_FOLLOW_DESCRIPTORS };

// How the loops run. Times are in nanoseconds.
struct bc_plan {
	int pacing, follow;
	double nanos_per_byte; // zero if the link has no known rate
	// How far ahead of the wire the device is fed. It is zero for a device with
	// no wire, whose frames leave as they are handed over.
	int64_t lead;
	int64_t catch_up;      // how far the byte clock may fall behind and still make up for it
	int64_t longest_fill;  // the longest gap that is filled
	uint16_t filler_size;
	uint8_t mac[6];
	uint16_t udp_port;     // of lane 0; the others follow it unless `shared_port`
	uint32_t lanes, spares, in_depth;
	int lcores;
	bool raw, keep_fillers, shared_port;
	bool own_queues;        // each lane has its own steps, and device queues if there are enough
	bool software;          // the device is a program on this host, so idle loops may sleep
	bool partial_checksums; // accept sums that a local kernel left to offload
	bool emulated;          // time is `emulated_now`, and stamps are nanoseconds
	uint64_t tsc_origin, tsc_scale;
	int64_t time_origin;
};

enum {
	BC_LINK_UP,
	BC_LINK_DOWN, // frames to send are dropped and counted
	BC_OFFLINE,   // the same, and the steps leave the driver alone while it restarts
};

// Counters and controls, in a cache line for each kind of writer.
struct bc_panel {
	// TX's.
	uint64_t fillers BC_ALIGNED;
	uint64_t underruns, link_down_drops, stuck_drops;
	// A busy period is a time in which the link never idles. `fed_until` is
	// when the last frame that the NIC took is due on the wire.
	uint64_t busy_period;
	int64_t fed_until;
	// The least that the NIC's descriptors were seen to trail the byte clock
	// by, since Go last swapped in INT64_MAX.
	int64_t least_lag;

	// RX's.
	uint64_t fillers_received BC_ALIGNED;
	uint64_t pauses_received, full_drops, checksum_drops, too_long_drops;

	// Go's. `trim` lengthens each byte's time, in parts per billion.
	int64_t trim BC_ALIGNED;
	int64_t emulated_now;
	uint32_t link;
	uint32_t needs_reset; // set on the driver's behalf, cleared by Go

	uint32_t tx_bell BC_ALIGNED; // wakes the TX loop, as a bc_waiter's wakes a worker
};

struct bc_engine;

// Errors are negative errno values.

// eal.c
int bc_eal_init(int argc, char **argv, bool verbose);
void bc_eal_log(char *text, int size);
int bc_eal_ports(uint16_t *ids, int size);
int bc_eal_cpus(int *cpus, int size);
int bc_eal_attach(const char *devargs);
int bc_eal_cable(uint16_t ids[2]);
void bc_eal_run_timers(void);
const char *bc_eal_version(void);
const char *bc_strerror(int code);

// deck.c
int bc_load_deck(struct bc_engine *e, const struct bc_deck *deck, const struct bc_card *cards, const uint8_t *noise);

// device.c
int bc_device_abilities(uint16_t id, struct bc_abilities *out);
int bc_device_create(uint16_t id, const struct bc_setup *setup, struct bc_engine **out);
int bc_device_configure(struct bc_engine *e, struct bc_setup *setup);
int bc_device_set_mtu(struct bc_engine *e, uint16_t mtu);
int bc_device_start(struct bc_engine *e);
int bc_device_start_clock(struct bc_engine *e);
int bc_device_promiscuous(struct bc_engine *e);
int bc_device_join(struct bc_engine *e, uint8_t *groups, unsigned count);
unsigned bc_device_free_buffers(struct bc_engine *e);
bool bc_device_link(struct bc_engine *e, uint32_t *megabits);
void bc_device_status(struct bc_engine *e, struct bc_status *out);
int bc_device_counters(struct bc_engine *e, struct bc_counters *out);
uint64_t bc_device_clock(struct bc_engine *e);
int bc_device_reset(struct bc_engine *e, const uint8_t *mac);
void bc_device_stop(struct bc_engine *e);
void bc_device_close(struct bc_engine *e);
void bc_device_free(struct bc_engine *e);

// filler.c
unsigned bc_send_fillers(struct bc_engine *e, unsigned count);

// queues.c
void bc_announce_queues(struct bc_engine *e, const uint8_t *mac);

// guard.c
void bc_set_link(struct bc_engine *e, uint32_t link);

// loops.c
int bc_adopt_plan(struct bc_engine *e, const struct bc_plan *plan);
int bc_run(struct bc_engine *e, const int cpus[2]);
void bc_halt(struct bc_engine *e);
struct bc_lane *bc_lane(struct bc_engine *e, int index);
struct bc_panel *bc_panel(struct bc_engine *e);
void bc_step(struct bc_engine *e, struct bc_lane *lane, bool receive);

// A worker's wait. `bell` is a futex: the sleeper sets it to BC_SLEEPING, and
// whoever wakes it to BC_RUNG.
enum { BC_SILENT, BC_RUNG, BC_SLEEPING };
struct bc_waiter {
	int64_t until, last_busy;
	uint32_t bell;
	uint32_t in_seen;      // return when the arrivals' head has moved on from this
	uint32_t marks_seen;   // or that of the marks from this
	uint32_t room_at;      // if `wants_room`, return when the departures' tail reaches this
	bool wants_room;
};
void bc_wait(struct bc_engine *e, struct bc_lane *lane, struct bc_waiter *w);
