/* The agent on a host, with standard input and output as its serial port and a made-up radio.
 *
 *   host SPEED BOOT   runs by itself, SPEED times as fast as the clock
 *   host 0 BOOT       is stepped by lines: "t TENTHS" sets its uptime, and "r ROOM" asks for a report;
 *                     "p PARENT" makes it part of a mesh
 *
 * The radio delivers 60% of its attempts, takes at most 5 retries, refuses min_be 7, and at the
 * lowest power is cut off from everything. */
#define _POSIX_C_SOURCE 200809L
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "twinloop_agent.h"

static tl_agent agent;
static tl_counters totals = {0x3FF, {0}};
static uint32_t now_ds;

static uint32_t uptime_ds(void *context) { return (void)context, now_ds; }
static void read_counters(void *context, tl_counters *counters) { (void)context, *counters = totals; }

static bool apply(void *context, tl_config *config) {
    (void)context;
    if (config->value[TL_MIN_BE] == 7) return false;
    if (config->value[TL_FRAME_RETRIES] > 5) config->value[TL_FRAME_RETRIES] = 5;
    return true;
}

static bool is_cut_off(void) { return agent.config.value[TL_TX_POWER_DBM] == -17; }

static void say(const uint8_t *message, size_t length) {
    char line[TL_MAX_LINE];
    if (length && !is_cut_off() && tl_line_write(message, length, line)) printf("> %s", line);
}

static void report(size_t room) {
    uint8_t message[TL_MAX_MESSAGE];
    say(message, tl_report(&agent, message, room));
}

static void send_packet(void) {
    totals.value[TL_SENT]++;
    for (int attempt = 0; attempt <= agent.config.value[TL_FRAME_RETRIES]; attempt++) {
        totals.value[TL_TRANSMISSIONS]++;
        totals.value[TL_TX_MS] += 2;
        totals.value[TL_RX_MS] += 1;
        if (rand() % 100 < 60) {
            totals.value[TL_DELIVERED]++;
            break;
        }
    }
}

static void take(char character, bool is_stepped) {
    static tl_line_reader reader;
    static char text[32];
    static size_t used;
    uint8_t ack[TL_MAX_MESSAGE];
    size_t length = tl_line_read(&reader, character);
    if (length && !is_cut_off()) say(ack, tl_receive(&agent, reader.message, length, ack));
    if (used + 1 < sizeof text) text[used++] = character;
    if (character != '\n') return;
    text[used] = '\0';
    used = 0;
    if (is_stepped && text[0] == 't') now_ds = (uint32_t)strtoul(text + 1, NULL, 10), tl_poll(&agent);
    if (is_stepped && text[0] == 'r') report((size_t)atoi(text + 1));
    if (is_stepped && text[0] == 'p') {
        totals.present = (1 << TL_COUNTERS) - 1;
        totals.value[TL_ADDRESS] = 7, totals.value[TL_PARENT] = (uint32_t)atoi(text + 1);
        totals.value[TL_HOP_SENT] = UINT32_MAX, totals.value[TL_HOP_ACKED] = 900;
    }
}

static double clock_s(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

int main(int count, char **arguments) {
    if (count != 3) return 2;
    double speed = atof(arguments[1]), start_s = clock_s();
    tl_hooks hooks = {uptime_ds, read_counters, apply, NULL, NULL};
    tl_config config = {0x1F, {0, 3, 5, 4, 0}};
    tl_init(&agent, &hooks, (uint32_t)atoi(arguments[2]), &config, 0);
    srand(agent.boot);
    totals.value[TL_LATENCY_US] = 3500, totals.value[TL_RSSI_NEGATED_DBM] = 70;
    totals.value[TL_VOLTAGE_MV] = 3300;
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (struct pollfd input = {0, POLLIN, 0};;) {
        char character;
        if (poll(&input, 1, 50) > 0) {
            if (read(0, &character, 1) != 1) return 0;
            take(character, speed == 0);
        }
        while (now_ds + 1 < 10 * speed * (clock_s() - start_s)) {
            now_ds++;
            totals.value[TL_ENERGY_MJ] = now_ds * 12 + totals.value[TL_TX_MS] / 25;
            totals.value[TL_RSSI_NEGATED_DBM] = (uint32_t)(60 - agent.config.value[TL_TX_POWER_DBM]);
            if (now_ds % 3 == 0) send_packet();
            tl_poll(&agent);
            if (now_ds % 100 == 0) puts("main(): firmware chatter; with TL:a semicolon"), report(TL_MAX_MESSAGE);
        }
    }
}
