// The made-up NIC's state. The Go types of the same names explain the fields.
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct model {
	char driver[32];
	bool stamps, send_on_stamp, checksums;
	bool refuses_send_on_stamp, refuses_stamps, refuses_all_multicast, has_clock;
	bool emulated_time, instant, counts_fcs, drops_pause, counts_nothing, exact_descriptors;
	bool refuses_queues;
	unsigned queues, rings, megabits, counter_micros;
	double slow_by;
};

struct seen {
	unsigned mtu, groups, resets, queues, sent_on;
	bool clock_started, hashes_udp;
	uint8_t last_group[6];
	uint64_t frames, lost, idles;
	int64_t longest_queue;
};

void fake_install(const struct model *model);
void fake_set_time(int64_t now);
void fake_set_link(bool up);
void fake_reset(void);
void fake_add_drops(unsigned missed, unsigned damaged, unsigned no_buffer);
bool fake_arrive(unsigned queue, const uint8_t *frame, unsigned length, unsigned segment, bool unfinished, uint64_t stamp);
void fake_take_seen(struct seen *out);
